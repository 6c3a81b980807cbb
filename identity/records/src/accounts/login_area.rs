//! The two places where people sign in: the console, and the pages of tenants' users.

/// System admins and tenants' users sign in apart, each with their own cookie and pages.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginArea {
    Users,
    Console,
}

impl LoginArea {
    pub fn prefix(self) -> &'static str {
        if self == Self::Console { "/console" } else { "" }
    }

    pub fn route(self, rest: &str) -> String {
        format!("{}{rest}", self.prefix())
    }

    /// Where a sign-in leads that nothing asked for.
    pub fn home(self) -> &'static str {
        if self == Self::Console { "/console" } else { "/login" }
    }

    pub fn cookie(self) -> &'static str {
        if self == Self::Console { "tenantry_console" } else { "tenantry_sign_in" }
    }
}
