//! A brand's colour, and the shades of it that keep text readable.

use std::fmt;

use serde::Deserialize;

/// WCAG 2 requires 4.5. The margin is for backgrounds that differ slightly from `--surface`.
const MIN_CONTRAST: f64 = 5.2;
const WHITE: Color = Color([255; 3]);
const BLACK: Color = Color([0; 3]);
/// `--surface` of the dark theme.
const DARK_SURFACE: Color = Color([0x17, 0x1a, 0x21]);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Color([u8; 3]);

crate::impl_json_schema!(Color, { "title": "colour", "type": "string" });

impl Color {
    pub(crate) const DEFAULT: Self = Self([0x4a, 0x43, 0xd9]);

    /// White or black, whichever is easier to read on this colour.
    pub(crate) fn text_color(self) -> Self {
        if self.contrast(WHITE) >= self.contrast(BLACK) { WHITE } else { BLACK }
    }

    /// The six hexadecimal digits, without `#`.
    pub(crate) fn digits(self) -> String {
        hex::encode(self.0)
    }

    /// CSS that overrides the accent colours of `tokens.css`, in the light and the dark theme.
    pub(crate) fn stylesheet(self) -> String {
        let tokens = |surface| {
            let (soft, text) = self.shades(surface);
            format!("--accent-soft: {soft}; --accent-text: {text};")
        };
        let text_color = self.text_color();
        let light = tokens(WHITE);
        let dark = tokens(DARK_SURFACE);
        format!(
            ":root {{ --accent: {self}; --on-accent: {text_color}; {light} }}\n\
             @media (prefers-color-scheme: dark) {{ :root {{ {dark} }} }}\n"
        )
    }

    /// Returns a background, which is `surface` with a tint of this colour, and a colour for text.
    /// The latter is the shade closest to this colour that is readable on both backgrounds.
    fn shades(self, surface: Self) -> (Self, Self) {
        let soft = surface.mix_with(self, 0.08);
        let mut shades =
            (0..20).map(|step| self.mix_with(surface.text_color(), f64::from(step) / 20.0));
        let is_readable =
            |shade: &Self| shade.contrast(soft).min(shade.contrast(surface)) >= MIN_CONTRAST;
        (soft, shades.find(is_readable).unwrap_or(surface.text_color()))
    }

    fn mix_with(self, other: Self, share: f64) -> Self {
        let mix = |i: usize| f64::from(self.0[i]) * (1.0 - share) + f64::from(other.0[i]) * share;
        Self([0, 1, 2].map(|i| mix(i).round() as u8))
    }

    /// The contrast ratio, as WCAG 2 defines it.
    fn contrast(self, other: Self) -> f64 {
        let first = self.luminance() + 0.05;
        let second = other.luminance() + 0.05;
        first.max(second) / first.min(second)
    }

    /// The relative luminance, as WCAG 2 defines it.
    fn luminance(self) -> f64 {
        let [r, g, b] = self.0.map(|channel| match f64::from(channel) / 255.0 {
            low @ ..=0.04045 => low / 12.92,
            high => ((high + 0.055) / 1.055).powf(2.4),
        });
        0.2126 * r + 0.7152 * g + 0.0722 * b
    }
}

impl TryFrom<String> for Color {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let mut digits = text.trim().trim_start_matches('#').to_owned();
        if digits.len() == 3 {
            digits = digits.chars().flat_map(|digit| [digit; 2]).collect();
        }
        let bytes = hex::decode(digits).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or(r##"must be a colour such as "#0a7d55""##)
    }
}

impl fmt::Display for Color {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.digits())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_readable_with_any_colour() {
        for rgb in 0..4096 {
            let color = Color::try_from(format!("#{rgb:03x}")).unwrap();
            assert!(color.contrast(color.text_color()) >= 4.5, "{color}");
            for surface in [WHITE, DARK_SURFACE] {
                let (soft, text) = color.shades(surface);
                assert!(text.contrast(soft) >= 4.5 && text.contrast(surface) >= 4.5, "{color}");
            }
        }
    }
}
