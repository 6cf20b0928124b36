//! The signature algorithms that we verify.

use aws_lc_rs::signature::{self as lc, EcdsaVerificationAlgorithm, RsaParameters};

/// Never an HMAC, for which an issuer's public key could pass as the secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Rsa(Padding),
    Ecdsa(Curve),
    Ed25519,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Padding {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
}

impl Algorithm {
    pub(crate) const NAMES: &str = "RS*, PS*, ES256, ES384, ES512 and EdDSA";

    /// By its JOSE name (RFC 7518, 8037 and 9864).
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "RS256" => Self::Rsa(Padding::Rs256),
            "RS384" => Self::Rsa(Padding::Rs384),
            "RS512" => Self::Rsa(Padding::Rs512),
            "PS256" => Self::Rsa(Padding::Ps256),
            "PS384" => Self::Rsa(Padding::Ps384),
            "PS512" => Self::Rsa(Padding::Ps512),
            "ES256" => Self::Ecdsa(Curve::P256),
            "ES384" => Self::Ecdsa(Curve::P384),
            "ES512" => Self::Ecdsa(Curve::P521),
            "EdDSA" | "Ed25519" => Self::Ed25519,
            _ => return None,
        })
    }

    /// Whether one check takes much longer than 0.1 ms.
    pub(crate) fn is_slow(self) -> bool {
        matches!(self, Self::Ecdsa(Curve::P384 | Curve::P521))
    }
}

impl Padding {
    pub(super) fn parameters(self) -> &'static RsaParameters {
        match self {
            Self::Rs256 => &lc::RSA_PKCS1_2048_8192_SHA256,
            Self::Rs384 => &lc::RSA_PKCS1_2048_8192_SHA384,
            Self::Rs512 => &lc::RSA_PKCS1_2048_8192_SHA512,
            Self::Ps256 => &lc::RSA_PSS_2048_8192_SHA256,
            Self::Ps384 => &lc::RSA_PSS_2048_8192_SHA384,
            Self::Ps512 => &lc::RSA_PSS_2048_8192_SHA512,
        }
    }
}

impl Curve {
    /// For a signature of `r` and `s` side by side.
    pub(super) fn jose_form(self) -> &'static EcdsaVerificationAlgorithm {
        match self {
            Self::P256 => &lc::ECDSA_P256_SHA256_FIXED,
            Self::P384 => &lc::ECDSA_P384_SHA384_FIXED,
            Self::P521 => &lc::ECDSA_P521_SHA512_FIXED,
        }
    }

    pub(super) fn der_form(self) -> &'static EcdsaVerificationAlgorithm {
        match self {
            Self::P256 => &lc::ECDSA_P256_SHA256_ASN1,
            Self::P384 => &lc::ECDSA_P384_SHA384_ASN1,
            Self::P521 => &lc::ECDSA_P521_SHA512_ASN1,
        }
    }
}
