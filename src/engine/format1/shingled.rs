//! The shingled manifest, which ends before its marks, and the log's records, which name no added libraries.
//!
//! Nothing that sets a mark is allowed in this format.

use crate::store::{Encoding, Format1, Plain};
use crate::volume::shingled::{BandRecord, Manifest, Marks};

impl Encoding<Manifest> for Format1 {
    fn encode(manifest: &Manifest, out: Vec<u8>) -> Vec<u8> {
        let mut out = Plain::encode(manifest, out);
        out.truncate(out.len() - Plain::encode(&manifest.marks, Vec::new()).len());
        out
    }

    fn decode(bytes: &[u8]) -> Option<Manifest> {
        Plain::decode(&Plain::encode(&Marks::default(), bytes.to_vec()))
    }
}

impl Encoding<BandRecord> for Format1 {
    fn encode(record: &BandRecord, out: Vec<u8>) -> Vec<u8> {
        let mut out = Plain::encode(record, out);
        out.pop();
        out
    }

    fn decode(bytes: &[u8]) -> Option<BandRecord> {
        Plain::decode(&[bytes, &[0]].concat())
    }
}
