//! What the server sends back over the control socket.

use serde::{Deserialize, Serialize};

use super::Reply;
use crate::engine::OutOfRange;
use crate::engine::config::ConfigError;

#[derive(Serialize, Deserialize)]
pub enum Message {
    Progress(f64),
    /// So many bytes of a stream follow the line.
    Output(u64),
    Outcome(Result<Reply, CommandError>),
    /// The array is being closed, and nothing has been done.
    Closing,
}

/// An error that has crossed the socket.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct CommandError {
    message: String,
    /// Whether the fault lies in what the user typed.
    pub usage: bool,
}

impl From<anyhow::Error> for CommandError {
    fn from(error: anyhow::Error) -> Self {
        let usage = error.is::<ConfigError>() || error.is::<OutOfRange>();
        Self { message: format!("{error:#}"), usage }
    }
}
