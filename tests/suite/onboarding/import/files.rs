//! Imports accept the many ways in which programs save a table, and reject files that are unclear.

use super::*;

/// Two users in plain CSV. Each file of [`variants`] describes the same two.
const PLAIN: &str = "email,name,role,groups\n\
                     jose@x.test,José Muñoz,admin,\"Sales;Ops, EU\"\n\
                     bo@x.test,\"Lee, Bo\",,\n";
/// The byte order mark.
const BOM: char = '\u{feff}';
/// "Michał Łęcki" in windows-1250. The same bytes are valid in windows-1252 too.
const POLISH: &[u8] = b"email,name\nl@x.test,Micha\xb3 \xa3\xeacki\n";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Files that must all give the same users as [`PLAIN`], each with a description.
fn variants() -> Vec<(&'static str, Vec<u8>)> {
    let jose = concat!(
        r#"{"E-mail": "jose@x.test", "name": "José Muñoz", "role": "admin", "#,
        r#""groups": ["Sales", "Ops, EU"]}"#
    );
    let bo = r#"{"email": "bo@x.test", "name": "Lee, Bo", "groups": null}"#;
    let repeated_header = PLAIN.replace("\nbo", "\n \nemail,name,role,groups\nbo");
    vec![
        ("plain", PLAIN.into()),
        ("a BOM and Windows line endings", format!("{BOM}{}", PLAIN.replace('\n', "\r\n")).into()),
        ("classic Mac line endings", PLAIN.replace('\n', "\r").into()),
        (
            "a title, empty rows, a repeated header and a DOS end-of-file mark",
            format!("[Users] by it@x.test, \"draft\n\n,,,\n{repeated_header}\n,,,\n\u{1a}").into(),
        ),
        (
            "Excel's semicolons, other headings and stray spaces",
            "sep=;\n\
             Role;Full Name;E-Mail *;Groups;\n\
             Admin;José Muñoz; Jose@X.test ;\"Sales;Ops, EU\";\n\
             ;Lee, Bo;bo@x.test"
                .into(),
        ),
        (
            "a database export with tabs and null markers",
            "EMAIL ADDRESS\tFirst name\tSurname\tROLE\tgroups\n\
             jose@x.test\tJosé\tMuñoz\ttenant_admin\tSales|Ops, EU\n\
             bo@x.test\tLee, Bo\tNULL\t\\N\t\n"
                .into(),
        ),
        (
            "a space after each comma",
            "\"email\", \"name\", \"role\", \"groups\"\n\
             jose@x.test, José Muñoz, admin, \"Sales;Ops, EU\"\n\
             bo@x.test, \"Lee, Bo\""
                .into(),
        ),
        (
            "a preamble that resembles a header",
            format!("Name:,Staff list\nExported by:,it@x.test\n\n{PLAIN}").into(),
        ),
        (
            "`name` as the last name, an admin flag, a repeated group and trailing commas",
            "email,first_name,name,is_admin,groups\n\
             jose@x.test,José,Muñoz,yes,\"Sales;SALES;Ops, EU\",\n\
             bo@x.test,\"Lee, Bo\",N/A,no,,\n"
                .into(),
        ),
        ("a JSON array", format!("[{jose},\n{bo}]").into()),
        ("a wrapped JSON array", format!("{{\"count\": 2, \"users\": [{jose}, {bo}]}}").into()),
        ("JSON Lines", format!("{BOM}{jose}\r\n\r\n{bo}\r\n").into()),
        ("UTF-16LE", utf16(&format!("{BOM}{PLAIN}"), u16::to_le_bytes)),
        ("JSON in UTF-16BE", utf16(&format!("{BOM}[{jose}, {bo}]"), u16::to_be_bytes)),
        ("UTF-16LE without a BOM", utf16(PLAIN, u16::to_le_bytes)),
        ("Latin-1", PLAIN.chars().map(|c| c as u8).collect()),
    ]
}

#[tokio::test]
async fn every_common_way_of_saving_a_table_imports_the_same_users() {
    let server = TestServer::start().await;
    let expected = [
        json!(["bo@x.test", "Lee, Bo", "tenant_user", []]),
        json!(["jose@x.test", "José Muñoz", "tenant_admin", ["Sales", "Ops, EU"]]),
    ];
    for (number, (description, file)) in variants().into_iter().enumerate() {
        let tenant = server.onboard(&format!("T{number}"), "basic").await;
        import_users(&server, &tenant, file, &[]).await.expect_exit(0);

        let users = server.get_ok(&tenant.route("/users?q=@x.test")).await;
        let mut imported = Vec::new();
        for user in users["items"].as_array().unwrap() {
            imported.push(json!([user["email"], user["name"], user["role"], user["groups"]]));
        }
        imported.sort_by_key(Value::to_string);
        assert_eq!(imported, expected, "{description}");
    }
}

#[tokio::test]
async fn an_ambiguous_or_damaged_file_is_rejected_with_its_cause() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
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
        (POLISH, "code page is unclear: line 2"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (br#"[{"email": "a@x.test"}, {"email": "b@x"#, "is not valid JSON"),
        (b"{\"email\": \"a@x.test\"}\n{\"email\": \"b@", "is not a JSON object"),
        (br#"[{"email": "a@x.test", "email": "b@x.test"}]"#, "only once"),
    ];
    for (file, cause) in files {
        let output = import_users(&server, &acme, file, &[]).await.expect_exit(1);
        assert_contains(output.stdout + &output.stderr, cause);
    }
    assert_eq!(server.count_rows("memberships").await, 1, "only the first admin exists");
}

#[tokio::test]
async fn a_file_in_an_unclear_code_page_is_imported_once_its_encoding_is_named() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;

    import_users(&server, &acme, POLISH, &["--encoding", "cp1250"]).await.expect_exit(0);
    let users = server.get_ok(&acme.route("/users?q=l@x")).await;
    assert_eq!(field_values(&users, "name"), ["Michał Łęcki"]);
}

#[tokio::test]
async fn the_command_reports_a_guessed_encoding_and_ignored_columns() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;

    let file = b"email,name,Hired\nj@x.test,Jos\xe9,2020";
    let output = import_users(&server, &acme, file, &[]).await.expect_exit(0);
    assert_contains(&output.stderr, "windows-1252, as in \"José\"");
    assert_contains(&output.stderr, "Ignored columns: Hired");
}
