//! Runs the code samples in the manual's page on services, exactly as they are written there.

use super::*;
use crate::harness::process::{CommandOutput, repository};

const GRPC_HEALTH_CHECK: &str = include_str!("grpc_health_check.py");

/// Runs the page's nth code block in this language, followed by `extra_code`, to check a token.
async fn run_sample(
    server: &TestServer,
    (language, nth): (&str, usize),
    extra_code: &str,
    token: &str,
) -> CommandOutput {
    let page = std::fs::read_to_string(repository().join("docs/guides/services.md")).unwrap();
    let block =
        page.split(&format!("```{language}\n")).nth(nth + 1).unwrap().split("```").next().unwrap();
    let (runner, file, print_tenant) = match language {
        "js" => ("node", "check.mjs", "console.log((await callerOf(process.argv[2])).tenant_id);"),
        _ => ("python", "check.py", "import sys\nprint(tenant_of(sys.argv[1]))"),
    };
    server.site.write(file, format!("{block}{extra_code}\n{print_tenant}"));
    let mut command = std::process::Command::new(repository().join("tests/peers").join(runner));
    command.args([file, token]).current_dir(server.site.path("")).env("TENANTRY_URL", &server.url);
    command.env("TENANTRY_GRPC", server.app.config.server.grpc_listen.unwrap().to_string());
    process::run(command).await
}

#[tokio::test]
#[ignore = "needs Node and Python; run tests/full"]
async fn the_node_python_and_grpc_samples_accept_only_valid_access_tokens() {
    let site = site().await.set("server.grpc_listen", &format!("127.0.0.1:{}", site::free_port()));
    let (server, acme, token) = start_on(site).await;
    let proto =
        std::fs::read(repository().join("control-plane/proto/tenantry/v1/tokens.proto")).unwrap();
    server.site.write("tokens.proto", proto);
    let app = server.relying_party().await;
    let wrong = [app.sign_in(&acme.admin, &[]).await.id_token, server.machine_token(&acme).await];
    for (snippet, extra_code) in
        [(("js", 0), ""), (("python", 0), ""), (("python", 1), GRPC_HEALTH_CHECK)]
    {
        assert_eq!(
            run_sample(&server, snippet, extra_code, &token).await.expect_exit(0).stdout.trim(),
            acme.id
        );
        for token in &wrong {
            run_sample(&server, snippet, extra_code, token).await.expect_exit(1);
        }
    }

    app.post("/oauth/revoke", &[("token", &token)]).await.expect(200);
    assert_contains(
        run_sample(&server, ("python", 1), "", &token).await.expect_exit(1).stderr,
        "has been revoked",
    );
}
