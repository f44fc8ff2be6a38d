//! GF(2⁸), with the vector code only where the processor can run it.
//!
//! reed-solomon-erasure compiles that code for Haswell, and does not check the processor.

use reed_solomon_erasure::Field;
use reed_solomon_erasure::galois_8::{self, mul};

pub struct Gf256;

fn runs_vector_code() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("movbe");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

impl Field for Gf256 {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn mul(a: u8, b: u8) -> u8 {
        mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(base: u8, power: usize) -> u8 {
        galois_8::exp(base, power)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(number: usize) -> u8 {
        number as u8
    }

    fn mul_slice(factor: u8, input: &[u8], out: &mut [u8]) {
        out.fill(0);
        Self::mul_slice_add(factor, input, out);
    }

    fn mul_slice_add(factor: u8, input: &[u8], out: &mut [u8]) {
        if runs_vector_code() {
            galois_8::mul_slice_xor(factor, input, out);
        } else {
            add_product_by_table(factor, input, out);
        }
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
        Gf256::mul_slice_add(factor, &input, &mut chosen);
        assert_eq!(by_table, chosen);
    }
}
