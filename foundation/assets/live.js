// Polls the page, and replaces its `data-live` elements, for as long as the server marks the body
// with `data-changing`.

const FIRST_DELAY_MS = 300;
const LONGEST_DELAY_MS = 3000;

/**
 * A part's markup, without the submission id, which differs in every response.
 * @param {Element} part
 */
function markup(part) {
  return part.innerHTML.replaceAll(/name="submission" value="\w*"/g, "");
}

/**
 * The markup last received for each part. The page itself cannot be compared, because opening a
 * `<details>` element changes it.
 */
const received = new Map(
  [...document.querySelectorAll("[data-live]")].map((part) => [part.id, markup(part)]),
);

/**
 * @param {Element} fresh
 * @returns {boolean} whether the part changed
 */
function replacePart(fresh) {
  const part = document.getElementById(fresh.id);
  if (!part || received.get(fresh.id) === markup(fresh)) return false;
  received.set(fresh.id, markup(fresh));
  const opened = [...part.querySelectorAll("details[open]")].map((details) => details.id);
  const hasFocus = part.contains(document.activeElement);
  const focusedMarkup = hasFocus ? document.activeElement?.outerHTML : undefined;
  part.replaceChildren(...fresh.childNodes);
  opened.forEach((id) => document.getElementById(id)?.setAttribute("open", ""));
  const controls = [...part.querySelectorAll("a, button, summary, [tabindex]")];
  const sameControl = controls.find((control) => control.outerHTML === focusedMarkup);
  /** @type {HTMLElement | undefined} */ (sameControl)?.focus();
  return true;
}

/** @param {number} delay how long the wait before this refresh was */
async function refresh(delay) {
  let next = Math.min(delay * 1.5, LONGEST_DELAY_MS);
  // Do not change the page while a confirmation is open.
  const isPaused = document.hidden || document.querySelector(":popover-open");
  const response = isPaused
    ? null
    : await fetch(location.href, { redirect: "manual" }).catch(() => null);
  if (response?.type === "opaqueredirect") return location.reload();
  if (response?.ok) {
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const changedParts = [...page.querySelectorAll("[data-live]")].filter(replacePart);
    if (changedParts.length > 0) next = FIRST_DELAY_MS;
    if (!page.body.hasAttribute("data-changing")) return;
  }
  setTimeout(refresh, next, next);
}

setTimeout(refresh, FIRST_DELAY_MS, FIRST_DELAY_MS);
