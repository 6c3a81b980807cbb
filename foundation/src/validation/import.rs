//! What can be wrong with an imported file, with one of its rows, or with a password hash in it.

use serde::{Deserialize, Serialize};

use super::Limit;
use crate::i18n::{Locale, Message, Translate};

/// Why a whole file cannot be imported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FileProblem {
    #[error("is empty")]
    Empty,
    #[error("has no rows to import")]
    NoRows,
    #[error("must have at most {0}")]
    TooLarge(Limit),

    #[error("is a spreadsheet; save the sheet as CSV")]
    Spreadsheet,
    #[error("is a spreadsheet or an archive; save the sheet as CSV")]
    SpreadsheetOrArchive,
    #[error("is compressed; unpack it first")]
    Compressed,

    /// Reported for the field `encoding`.
    #[error("must be a name such as windows-1250 or shift_jis")]
    UnknownEncoding,
    #[error("is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("has something that is not {encoding} in line {line}")]
    WrongEncoding { encoding: String, line: i64 },
    #[error("is UTF-8 in line {utf8_line} but not in line {other_line}; save all of it as UTF-8")]
    MixedEncodings { utf8_line: i64, other_line: i64 },
    /// One word of the file reads differently in two likely encodings.
    #[error(
        "is not Unicode, and its code page is unclear: line {line} has \"{western_word}\" in \
         windows-1252 or \"{other_word}\" in {other_encoding}; name its encoding, or save it as \
         UTF-8"
    )]
    AmbiguousEncoding {
        line: i64,
        western_word: String,
        other_word: String,
        other_encoding: String,
    },

    #[error("cannot be read: {cause}")]
    InvalidCsv { cause: String },
    /// `required` lists the required columns, with commas between them.
    #[error("has no header; its first line should name the columns, with {required}")]
    NoHeader { required: String },
    #[error("has no column {column} in its header, line {line}")]
    MissingColumn { column: String, line: i64 },
    #[error("has a second, different header in line {line}")]
    SecondHeader { line: i64 },
    #[error("has two columns for one thing: \"{first}\" and \"{second}\"")]
    DuplicateColumns { first: String, second: String },
    /// An ignored column holds values that look like those of one of our fields.
    #[error("has a column \"{heading}\" that looks like {field}: call it that, or remove it")]
    MisnamedColumn { heading: String, field: String },
    /// A heading is within a typo of the name of one of our fields.
    #[error(
        "has a column \"{heading}\": call it {field} to import it, or give it an unrelated \
         name to skip it"
    )]
    MisspelledColumn { heading: String, field: String },

    #[error("is not valid JSON: {cause}")]
    InvalidJson { cause: String },
    #[error("is a row and holds rows too; keep only the array")]
    JsonRowHoldsRows,
    #[error("must be an array of objects, or hold exactly one")]
    JsonHasNoRowArray,
}

impl Translate for FileProblem {
    fn translate(&self, locale: Locale) -> String {
        match self {
            Self::Empty | Self::NoRows => locale.t(Message::WhyNoRows),
            Self::TooLarge(limit) => locale.t(Message::why_too_long(locale.t(limit))),
            Self::Spreadsheet | Self::SpreadsheetOrArchive => locale.t(Message::WhySpreadsheet),
            Self::Compressed => locale.t(Message::WhyCompressed),
            Self::UnknownEncoding => locale.t(Message::WhyEncodingName),
            Self::Utf32 | Self::MixedEncodings { .. } => locale.t(Message::WhySaveAsUtf8),
            Self::WrongEncoding { encoding, line } => {
                locale.t(Message::why_wrong_encoding(line, encoding))
            }
            Self::AmbiguousEncoding { .. } => locale.t(Message::WhyEncoding),
            Self::InvalidCsv { cause } | Self::InvalidJson { cause } => {
                locale.t(Message::why_unreadable(cause))
            }
            Self::NoHeader { .. } | Self::MissingColumn { .. } => locale.t(Message::WhyNoHeader),
            Self::SecondHeader { line } => locale.t(Message::why_second_header(line)),
            Self::DuplicateColumns { first, second } => {
                locale.t(Message::why_duplicate_columns(first, second))
            }
            Self::MisnamedColumn { heading, field } | Self::MisspelledColumn { heading, field } => {
                locale.t(Message::why_column_name(heading, field))
            }
            Self::JsonRowHoldsRows | Self::JsonHasNoRowArray => locale.t(Message::WhyJsonRows),
        }
    }
}

/// Why one row cannot be imported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RowProblem {
    #[error("is the same as in row {row}")]
    SameAsRow { row: i64 },
    #[error("is beyond the limit of users")]
    OverUserLimit,
    #[error(
        "has more values than the header has columns; put quotes around a value with a separator \
         in it"
    )]
    TooManyValues,
    #[error("has a quote that is not closed, and takes in the rows below")]
    UnclosedQuote,
    #[error("is not a JSON object")]
    RowNotObject,
    #[error("must be a JSON object")]
    CellNotObject,
    #[error("has a character that was lost before the file was saved")]
    LostCharacter,
    #[error("must be one text")]
    NotOneText,
    #[error("must be names between semicolons, or a JSON array")]
    NotNameList,
    #[error("contradicts is_admin")]
    RoleContradictsFlag,
}

impl Translate for RowProblem {
    fn translate(&self, locale: Locale) -> String {
        match self {
            Self::SameAsRow { row } => locale.t(Message::why_repeated(row)),
            Self::OverUserLimit => locale.t(Message::RefusedUserLimit),
            Self::TooManyValues => locale.t(Message::WhyTooWide),
            Self::UnclosedQuote => locale.t(Message::WhyQuote),
            Self::RowNotObject | Self::CellNotObject => locale.t(Message::WhyNotObject),
            Self::LostCharacter => locale.t(Message::WhyLostCharacter),
            Self::NotOneText => locale.t(Message::WhyOneText),
            Self::NotNameList => locale.t(Message::WhyNameList),
            Self::RoleContradictsFlag => locale.t(Message::WhyRoleConflict),
        }
    }
}

/// Why a password hash cannot be imported. No variant holds the text, which may be a password.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum HashProblem {
    #[error("is not a bcrypt, Argon2 or PBKDF2 hash")]
    UnknownAlgorithm,
    #[error("is not a whole {algorithm} hash in a form that we know")]
    Malformed { algorithm: String },
    #[error("is too costly: bcrypt may have a cost of up to {max_cost}")]
    BcryptTooCostly { max_cost: u32 },
    #[error("is too costly: PBKDF2 may have up to {max_rounds} rounds")]
    Pbkdf2TooCostly { max_rounds: u64 },
    #[error("is too costly: Argon2 may use 256 MiB, and 1 GiB over all passes")]
    Argon2TooCostly,
}

impl Translate for HashProblem {
    fn translate(&self, locale: Locale) -> String {
        locale.t(match self {
            Self::UnknownAlgorithm | Self::Malformed { .. } => Message::WhyHash,
            Self::BcryptTooCostly { .. } | Self::Pbkdf2TooCostly { .. } | Self::Argon2TooCostly => {
                Message::WhyCostly
            }
        })
    }
}
