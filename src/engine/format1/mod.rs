//! The encodings and checksums of format 1. An array in that format is read and written in it, so
//! that its release can still open it, until `railyard upgrade` has converted it.
//!
//! The layers below name only the type [`Format1`](crate::store::Format1), whose traits are
//! implemented here. A structure that is not here is the same in both formats. The fields of these
//! structures are those of a release, and never change.

mod disc;
mod label;
mod shingled;
mod staging;
mod tags;

/// Stores `$now` as `$then` in format 1. Each must convert to the other.
macro_rules! stored_as {
    ($now:ty, $then:ty) => {
        impl $crate::store::Encoding<$now> for $crate::store::Format1 {
            fn encode(body: &$now, out: Vec<u8>) -> Vec<u8> {
                $crate::store::Plain::encode(&<$then>::from(body), out)
            }

            fn decode(bytes: &[u8]) -> Option<$now> {
                $crate::store::Plain::decode(bytes).map(<$then>::into)
            }
        }
    };
}
use stored_as;

#[cfg(test)]
mod tests {

    use crate::store::expect_schema;

    #[test]
    fn the_stored_fields_keep_their_order() {
        expect_schema::<super::label::LabelV1>("format-1-label");
        expect_schema::<super::disc::HeaderV1>("format-1-disc-header");
        expect_schema::<super::disc::JournalRecordV1>("format-1-disc-record");
        expect_schema::<super::staging::StagingRecordV1>("format-1-staging-record");
        expect_schema::<super::staging::CheckpointV1>("format-1-staging-checkpoint");
        expect_schema::<super::staging::RegistrationV1>("format-1-staging-witness");
    }
}
