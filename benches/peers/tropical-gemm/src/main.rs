//! Times tropical-gemm's max-plus product, without and with the argmax, and its two gradients.
//!
//! Usage: `tropical-gemm-peer float32|float64 SIZE ROUNDS FILE`. FILE holds two row-major square
//! matrices, and is overwritten with their product. Prints the three best times in seconds.

use std::{env, error::Error, fs, hint::black_box, ops::AddAssign, time::Instant};

use bytemuck::Pod;
use tropical_gemm::{
    KernelDispatch, TropicalMaxPlus, TropicalWithArgmax, tropical_backward_a, tropical_backward_b,
    tropical_matmul, tropical_matmul_with_argmax,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn measure_time<R>(rounds: usize, function: impl Fn() -> R) -> f64 {
    let time_round = |_| {
        let start = Instant::now();
        black_box(function());
        start.elapsed().as_secs_f64()
    };
    (0..rounds).map(time_round).fold(f64::INFINITY, f64::min)
}

fn run_products<T>(size: usize, rounds: usize, path: &str) -> Result<()>
where
    T: TropicalWithArgmax<Index = u32, Scalar: Pod + Default + AddAssign> + KernelDispatch,
{
    let entries: Vec<T::Scalar> = bytemuck::pod_collect_to_vec(&fs::read(path)?);
    let (a, b) = entries.split_at(size * size);
    let multiply = || tropical_matmul::<T>(a, size, size, b, size);
    let multiply_with_argmax = || tropical_matmul_with_argmax::<T>(a, size, size, b, size);
    let product_seconds = measure_time(rounds, multiply);
    let argmax_seconds = measure_time(rounds, multiply_with_argmax);
    // Any values serve as the upstream gradient.
    let (upstream, argmax) = (a, multiply_with_argmax().argmax);
    let backward_seconds = measure_time(rounds, || {
        let a_gradient = tropical_backward_a(upstream, &argmax, size, size, size);
        let b_gradient = tropical_backward_b(upstream, &argmax, size, size, size);
        (a_gradient, b_gradient)
    });
    let product: Vec<T::Scalar> = multiply().iter().map(T::value).collect();
    fs::write(path, bytemuck::cast_slice(&product))?;
    println!("{product_seconds} {argmax_seconds} {backward_seconds}");
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().collect();
    let [_, dtype, size, rounds, path] = &arguments[..] else {
        return Err("usage: tropical-gemm-peer float32|float64 SIZE ROUNDS FILE".into());
    };
    match dtype.as_str() {
        "float32" => run_products::<TropicalMaxPlus<f32>>(size.parse()?, rounds.parse()?, path),
        _ => run_products::<TropicalMaxPlus<f64>>(size.parse()?, rounds.parse()?, path),
    }
}
