//! GF(2⁸), with the vector code only where the processor can run it.
//!
//! reed-solomon-erasure compiles that code for Haswell, and does not check the processor.

use reed_solomon_erasure::galois_8;
pub use reed_solomon_erasure::galois_8::{div, mul};

fn runs_vector_code() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("movbe");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

pub fn add_product(factor: u8, input: &[u8], out: &mut [u8]) {
    if factor == 1 {
        out.iter_mut().zip(input).for_each(|(sum, byte)| *sum ^= byte);
    } else if runs_vector_code() {
        galois_8::mul_slice_xor(factor, input, out);
    } else {
        add_product_by_table(factor, input, out);
    }
}

fn add_product_by_table(factor: u8, input: &[u8], out: &mut [u8]) {
    out.iter_mut().zip(input).for_each(|(sum, byte)| *sum ^= mul(factor, *byte));
}

#[test]
fn the_table_agrees_with_the_vector_code() {
    let input = Vec::from_iter(0..=255);
    for factor in 0..=255 {
        let (mut by_table, mut chosen) = ([0x5a; 256], [0x5a; 256]);
        add_product_by_table(factor, &input, &mut by_table);
        add_product(factor, &input, &mut chosen);
        assert_eq!(by_table, chosen);
    }
}
