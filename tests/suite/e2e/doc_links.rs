//! Checks that every relative link in the Markdown files leads to a file and a heading that exist.

use std::path::{Path, PathBuf};

use crate::harness::process::repository;

/// Markdown in `src` is a fragment of a generated page, so its links are checked in that page.
const SKIPPED_FOLDERS: [&str; 3] = ["node_modules", "src", "target"];

fn markdown_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        if name.starts_with('.') || SKIPPED_FOLDERS.contains(&name.as_str()) {
            continue;
        }
        if path.is_dir() {
            files.extend(markdown_files(&path));
        } else if name.ends_with(".md") {
            files.push(path);
        }
    }
    files
}

fn lines_outside_code_blocks(file: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    let mut in_code_block = false;
    for line in std::fs::read_to_string(file).unwrap().lines() {
        if line.trim_start().starts_with("```") {
            in_code_block = !in_code_block;
        } else if !in_code_block {
            lines.push(line.to_owned());
        }
    }
    lines
}

/// The targets of `[text](target)` and `<img src="target">`, without absolute URLs.
fn relative_links(file: &Path) -> Vec<String> {
    let text = lines_outside_code_blocks(file).join("\n");
    let mut targets = Vec::new();
    for (opening, closing) in [("](", ')'), ("src=\"", '"')] {
        for rest in text.split(opening).skip(1) {
            let (target, _) = rest.split_once(closing).unwrap();
            if !target.contains("://") {
                targets.push(target.to_owned());
            }
        }
    }
    targets
}

/// The anchor that GitHub gives a heading: lower case, without punctuation, and with hyphens for
/// spaces.
fn anchor_of(heading: &str) -> String {
    let mut anchor = heading.trim().to_lowercase();
    anchor.retain(|c| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_'));
    anchor.replace(' ', "-")
}

fn has_anchor(file: &Path, anchor: &str) -> bool {
    lines_outside_code_blocks(file)
        .iter()
        .filter(|line| line.starts_with('#'))
        .any(|line| anchor_of(line.trim_start_matches('#')) == anchor)
}

fn resolves(page: &Path, link: &str) -> bool {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() { page.to_owned() } else { page.parent().unwrap().join(path) };
    target.exists() && (anchor.is_empty() || has_anchor(&target, anchor))
}

/// Each broken link below `root`, as `page: link`.
fn broken_links(root: &Path) -> Vec<String> {
    let mut broken = Vec::new();
    for page in markdown_files(root) {
        for link in relative_links(&page) {
            if !resolves(&page, &link) {
                broken.push(format!("{}: {link}", page.strip_prefix(root).unwrap().display()));
            }
        }
    }
    broken
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let root = repository();
    assert!(markdown_files(&root).contains(&root.join("docs/tutorial.md")));

    let broken = broken_links(&root);
    assert!(broken.is_empty(), "these links are broken:\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_and_a_missing_heading_are_found() {
    let folder = tempfile::tempdir().unwrap();
    let page = "# A `good` one\n[a](#a-good-one) [b](page.md#a-bad-one) [c](gone.md)\n";
    std::fs::write(folder.path().join("page.md"), page).unwrap();

    assert_eq!(broken_links(folder.path()), ["page.md: page.md#a-bad-one", "page.md: gone.md"]);
}
