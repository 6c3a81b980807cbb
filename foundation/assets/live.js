// Keeps a page's `data-live` parts current for as long as the server marks it `data-changing`.

const FIRST_DELAY_MS = 300;
const LONGEST_DELAY_MS = 3000;

/**
 * A part's markup, without the token that differs in every answer.
 * @param {Element} part
 */
function markup(part) {
  return part.innerHTML.replaceAll(/name="submission" value="\w*"/g, "");
}

/** The markup last received for each part, since people change the page by opening details. */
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
  const focused = part.contains(document.activeElement) ? document.activeElement?.outerHTML : undefined;
  part.replaceChildren(...fresh.childNodes);
  opened.forEach((id) => document.getElementById(id)?.setAttribute("open", ""));
  const controls = [...part.querySelectorAll("a, button, summary, [tabindex]")];
  /** @type {HTMLElement | undefined} */ (controls.find((one) => one.outerHTML === focused))?.focus();
  return true;
}

/** @param {number} delay how long the wait before this refresh was */
async function refresh(delay) {
  let next = Math.min(delay * 1.5, LONGEST_DELAY_MS);
  // Nothing may move under an open question.
  const rests = document.hidden || document.querySelector(":popover-open");
  const response = rests ? null : await fetch(location.href, { redirect: "manual" }).catch(() => null);
  if (response?.type === "opaqueredirect") return location.reload();
  if (response?.ok) {
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if ([...page.querySelectorAll("[data-live]")].filter(replacePart).length) next = FIRST_DELAY_MS;
    if (!page.body.hasAttribute("data-changing")) return;
  }
  setTimeout(refresh, next, next);
}

setTimeout(refresh, FIRST_DELAY_MS, FIRST_DELAY_MS);
