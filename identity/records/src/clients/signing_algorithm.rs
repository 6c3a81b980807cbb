//! The algorithms with which a client's access tokens can be signed.

use foundation::text_enum;

text_enum! {
    #[derive(Default)]
    #[schema(as = SigningAlgorithm)]
    Algorithm {
        #[default]
        Rs256 = "RS256",
        Es256 = "ES256",
        Hs256 = "HS256",
    }
}
