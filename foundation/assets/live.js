// Keeps a page's `data-live` parts current for as long as the server marks it `data-changing`.

const FIRST_DELAY_MS = 300;
const LONGEST_DELAY_MS = 3000;

/** The markup last received for each part, since people change the page by opening details. */
const received = new Map(
  [...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]),
);

/**
 * @param {Element} fresh
 * @returns {boolean} whether the part changed
 */
function replacePart(fresh) {
  const part = document.getElementById(fresh.id);
  if (!part || received.get(fresh.id) === fresh.innerHTML) return false;
  received.set(fresh.id, fresh.innerHTML);
  const opened = [...part.querySelectorAll("details[open]")].map((details) => details.id);
  const focused = part.contains(document.activeElement) ? document.activeElement?.id : undefined;
  part.replaceChildren(...fresh.childNodes);
  opened.forEach((id) => document.getElementById(id)?.setAttribute("open", ""));
  if (focused) document.getElementById(focused)?.focus();
  return true;
}

/** @param {number} delay how long the wait before this refresh was */
async function refresh(delay) {
  let next = Math.min(delay * 1.5, LONGEST_DELAY_MS);
  const response = document.hidden ? null : await fetch(location.href).catch(() => null);
  if (response?.redirected) return location.reload();
  if (response?.ok) {
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if ([...page.querySelectorAll("[data-live]")].filter(replacePart).length) next = FIRST_DELAY_MS;
    if (!page.body.hasAttribute("data-changing")) return;
  }
  setTimeout(refresh, next, next);
}

setTimeout(refresh, FIRST_DELAY_MS, FIRST_DELAY_MS);
