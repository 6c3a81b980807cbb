//! The two places where people sign in: the console, and the pages of tenants' users.

/// System admins and tenants' users sign in separately, each with their own cookie and pages.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginArea {
    Users,
    Console,
}

impl LoginArea {
    /// Returns the path prefix of this area's sign-in and account pages.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Users => "",
            Self::Console => "/console",
        }
    }

    /// Returns the full path of one of this area's pages, such as `/console/login` for `/login`.
    pub fn route(self, rest: &str) -> String {
        format!("{}{rest}", self.prefix())
    }

    /// Returns where the browser goes after a sign-in that has no other destination.
    pub fn home(self) -> &'static str {
        match self {
            Self::Users => "/login",
            Self::Console => "/console",
        }
    }

    /// Returns the name of this area's session cookie.
    pub fn cookie(self) -> &'static str {
        match self {
            Self::Users => "tenantry_sign_in",
            Self::Console => "tenantry_console",
        }
    }
}
