//! The roles of system admins.

use foundation::text_enum;

text_enum! {
    /// `support` sees the whole console and changes nothing.
    #[derive(Default)]
    SystemRole {
        #[default]
        Admin = "admin",
        Support = "support",
    }
}
