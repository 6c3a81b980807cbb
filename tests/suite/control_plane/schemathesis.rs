//! Runs Schemathesis, which generates requests for the operations in the OpenAPI document.

use crate::harness::*;

/// These operations would make the node call a generated URL, or delete the tenant that the other
/// operations need.
const EXCLUDED_OPERATIONS: &str =
    r"^(POST|PUT|PATCH) .*(webhooks|connections)|^DELETE .*/\{tenant_id\}$";

#[tokio::test]
#[ignore = "needs schemathesis; run tests/full"]
async fn no_request_gets_a_500_or_an_undocumented_response() {
    let no_resolver = format!("127.0.0.1:{}", site::free_port());
    let server =
        TestServer::start_on(Site::new().await.set("network.dns_server", &no_resolver)).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let user = server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let parameters =
        format!("[parameters]\n'path.tenant_id' = '{}'\n'path.user_id' = '{user}'", acme.id);
    server.site.write("schemathesis.toml", parameters);

    let client = server.report.api_client.as_ref().unwrap();
    let token_request = http().post(format!("{}/oauth/token", server.url));
    let token_request = token_request.basic_auth(client.client_id, Some(&client.client_secret));
    let token = ApiResponse::fetch(token_request.form(&[("grant_type", "client_credentials")]))
        .await
        .expect(200);
    let mut command =
        tokio::process::Command::new(process::repository().join("tests/peers/schemathesis"));
    command.args([&format!("{}/api/v1/openapi.json", server.url), text(&token["access_token"])]);
    command.args(["--exclude-name-regex", EXCLUDED_OPERATIONS]).current_dir(server.site.path(""));
    let output = command.output().await.unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    println!("{printed}");
    assert!(output.status.success());
    assert_contains(printed, " passed");
}
