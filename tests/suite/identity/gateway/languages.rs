//! The snippets of `docs/services.md`, run as they stand.

use super::*;
use crate::harness::process::{CommandOutput, repository};

const GRPC_DRIVER: &str = "
from grpc_health.v1 import health_pb2, health_pb2_grpc
check = health_pb2_grpc.HealthStub(grpc.insecure_channel(os.environ['TENANTRY_GRPC'])).Check
assert check(health_pb2.HealthCheckRequest(service='tenantry.v1.Tokens')).status == 1
";

/// Runs the nth block in this language, followed by `more`, on a token.
async fn run(
    server: &TestServer,
    (language, nth): (&str, usize),
    more: &str,
    token: &str,
) -> CommandOutput {
    let page = std::fs::read_to_string(repository().join("docs/services.md")).unwrap();
    let block =
        page.split(&format!("```{language}\n")).nth(nth + 1).unwrap().split("```").next().unwrap();
    let (runner, file, last) = match language {
        "js" => ("node", "check.mjs", "console.log((await callerOf(process.argv[2])).tenant_id);"),
        _ => ("python", "check.py", "import sys\nprint(tenant_of(sys.argv[1]))"),
    };
    server.site.write(file, format!("{block}{more}\n{last}"));
    let mut command = std::process::Command::new(repository().join("tests/peers").join(runner));
    command.args([file, token]).current_dir(server.site.path("")).env("TENANTRY_URL", &server.url);
    command.env("TENANTRY_GRPC", server.app.config.server.grpc_listen.unwrap().to_string());
    process::run(command).await
}

#[tokio::test]
#[ignore = "needs Node and Python; run tests/full"]
async fn node_python_and_grpc_clients_take_access_tokens_and_nothing_else() {
    let site = site().await.set("server.grpc_listen", &format!("127.0.0.1:{}", site::free_port()));
    let (server, acme, token) = start_on(site).await;
    let proto =
        std::fs::read(repository().join("control-plane/proto/tenantry/v1/tokens.proto")).unwrap();
    server.site.write("tokens.proto", proto);
    let app = server.relying_party().await;
    let wrong = [app.sign_in(&acme.admin, &[]).await.id_token, server.machine_token(&acme).await];
    for (snippet, more) in [(("js", 0), ""), (("python", 0), ""), (("python", 1), GRPC_DRIVER)] {
        assert_eq!(run(&server, snippet, more, &token).await.expect_exit(0).stdout.trim(), acme.id);
        for token in &wrong {
            run(&server, snippet, more, token).await.expect_exit(1);
        }
    }
    app.post("/oauth/revoke", &[("token", &token)]).await.expect(200);
    assert_contains(
        run(&server, ("python", 1), "", &token).await.expect_exit(1).stderr,
        "has been revoked",
    );
}
