//! Files as people save them.

use super::*;

const CLEAN: &str = "email,name,role,groups\njose@x.test,José Muñoz,admin,\"Sales;Ops, EU\"\n\
                    bo@x.test,\"Lee, Bo\",,\n";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[tokio::test]
async fn every_ordinary_form_reads_like_the_clean_one() {
    let server = TestServer::start().await;
    let jose = r#"{"E-mail": "jose@x.test", "name": "José Muñoz", "role": "admin", "groups": ["Sales", "Ops, EU"]}"#;
    let bo = r#"{"email": "bo@x.test", "name": "Lee, Bo", "groups": null}"#;
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        format!(
            "[Users] by it@x.test, \"draft\n\n,,,\n{}\n,,,\n\u{1a}",
            CLEAN.replace("\nbo", "\n \nemail,name,role,groups\nbo")
        ),
        "sep=;\nRole;Full Name;E-Mail *;Groups;\n\
         Admin;José Muñoz; Jose@X.test ;\"Sales;Ops, EU\";\n;Lee, Bo;bo@x.test"
            .into(),
        "EMAIL ADDRESS\tFirst name\tSurname\tROLE\tgroups\n\
         jose@x.test\tJosé\tMuñoz\ttenant_admin\tSales|Ops, EU\n\
         bo@x.test\tLee, Bo\tNULL\t\\N\t\n"
            .into(),
        "\"email\", \"name\", \"role\", \"groups\"\n\
         jose@x.test, José Muñoz, admin, \"Sales;Ops, EU\"\nbo@x.test, \"Lee, Bo\""
            .into(),
        format!("Name:,Staff list\nExported by:,it@x.test\n\n{CLEAN}"),
        "email,first_name,name,is_admin,groups\njose@x.test,José,Muñoz,yes,\"Sales;SALES;Ops, \
         EU\",\n\
         bo@x.test,\"Lee, Bo\",N/A,no,,\n"
            .into(),
        format!("[{jose},\n{bo}]"),
        format!("{{\"count\": 2, \"users\": [{jose}, {bo}]}}"),
        format!("\u{feff}{jose}\r\n\r\n{bo}\r\n"),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}[{jose}, {bo}]"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
    ];
    for (number, file) in texts.map(String::into_bytes).into_iter().chain(encoded).enumerate() {
        let tenant = server.onboard(&format!("T{number}"), "basic").await;
        import_users(&server, &tenant, file, &[]).await.expect_exit(0);
        let users = server.get_ok(&tenant.route("/users?q=@x.test")).await;
        let mut read: Vec<_> = users["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|u| json!([u["email"], u["name"], u["role"], u["groups"]]))
            .collect();
        read.sort_by_key(Value::to_string);
        let jose = json!(["jose@x.test", "José Muñoz", "tenant_admin", ["Sales", "Ops, EU"]]);
        assert_eq!(
            read,
            [json!(["bo@x.test", "Lee, Bo", "tenant_user", []]), jose],
            "file {number}"
        );
    }
}

#[tokio::test]
async fn what_is_ambiguous_or_damaged_is_named() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let polish = b"email,name\nl@x.test,Micha\xb3 \xa3\xeacki\n";
    let files: [(&[u8], &str); 18] = [
        (b"email,name,groups,note\na@x.test,Lee, Ann,Ops,\nb@x.test,Bo,,\n", "more values than"),
        (
            b"email,name\na@x.test,Ann\nname,email\nBo,b@x.test\n",
            "second, different header in line 3",
        ),
        (b"email,secret\na@x.test,$2b$10$abc\n", "looks like password_hash"),
        (br#"{"email": "it@x.test", "users": [{"email": "a@x.test"}]}"#, "holds rows too"),
        (b"", "is empty"),
        (b"email,name\n", "has no rows"),
        (b"a@x.test,Ann\n", "has no header"),
        (b"name,role\nAnn,admin\n", "has no column email"),
        (b"email,E-mail address\na@x.test,b@x.test\n", "two columns for one thing"),
        (b"email,Pasword hash\na@x.test,x\n", "call it password_hash"),
        (b"email,name\na@x.test,Lee, Ann\n", "more values than the header"),
        (b"email,note\na@x.test,\"open\nb@x.test,fine\n", "quote that is not closed"),
        (
            b"email,name\na@x.test,Jos\xc3\xa9\nb@x.test,Jos\xe9\n",
            "UTF-8 in line 2 but not in line 3",
        ),
        (polish, "code page is unclear: line 2"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (br#"[{"email": "a@x.test"}, {"email": "b@x"#, "is not valid JSON"),
        (b"{\"email\": \"a@x.test\"}\n{\"email\": \"b@", "is not a JSON object"),
        (br#"[{"email": "a@x.test", "email": "b@x.test"}]"#, "only once"),
    ];
    for (file, cause) in files {
        let output = import_users(&server, &acme, file, &[]).await.expect_exit(1);
        assert_contains(output.stdout + &output.stderr, cause);
    }
    assert_eq!(server.count_rows("memberships").await, 1);
    import_users(&server, &acme, polish, &["--encoding", "cp1250"]).await.expect_exit(0);
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/users?q=l@x")).await, "name"),
        ["Michał Łęcki"]
    );
    let output = import_users(&server, &acme, b"email,name,Hired\nj@x.test,Jos\xe9,2020", &[])
        .await
        .expect_exit(0);
    assert_contains(&output.stderr, "windows-1252, as in \"José\"");
    assert_contains(&output.stderr, "Ignored columns: Hired");
}
