//! The roles of system admins.

use foundation::text_enum;

text_enum! {
    /// The role of a system admin. `support` can see the whole console, but cannot change anything.
    #[derive(Default)]
    SystemRole {
        #[default]
        Admin = "admin",
        Support = "support",
    }
}
