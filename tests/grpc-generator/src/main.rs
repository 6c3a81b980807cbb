//! Generates the Rust code of the gRPC service from its `.proto` file, without `protoc`.
//!
//! `tests/generated` runs this from the repository's root, with the output folder as its argument.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let output_folder = std::env::args_os().nth(1).ok_or("usage: tenantry-grpc-generator DIR")?;
    let descriptors = protox::compile(["tenantry/v1/tokens.proto"], ["control-plane/proto"])?;
    tonic_prost_build::configure()
        .build_client(false)
        .out_dir(output_folder)
        .compile_fds(descriptors)?;
    Ok(())
}
