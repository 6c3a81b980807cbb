//! Tests that no released migration is edited, because existing databases would not get the edit.

use foundation::db::schema;
use foundation::secrets::sha256;

/// The version and checksum of each released migration. A release adds its own.
const RELEASED: &[(i64, &str)] =
    &[(1, "2ad18a58e294af86afc8aaf28245c26c000c671b8ef36b76da803987812c15fd")];

#[test]
fn no_released_migration_has_changed() {
    for (version, released) in RELEASED {
        let migration = schema::all().iter().find(|found| found.version == *version).unwrap();
        let scripts = [migration.sql, migration.postgres, migration.sqlite].join("\0");
        let checksum = hex::encode(sha256(scripts));
        assert_eq!(checksum, *released, "migration {version} is released; write a new one");
    }
}
