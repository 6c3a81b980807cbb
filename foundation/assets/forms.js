// Scripts for forms: submits those marked `data-submit` at once, runs passkey ceremonies, and
// checks that a subdomain is available while it is typed.

/** @param {HTMLFormElement} form */
async function submitPasskey(form) {
  const options = JSON.parse(form.dataset.options ?? "");
  const credential =
    form.dataset.passkey === "create"
      ? await navigator.credentials.create({
          publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(options),
        })
      : await navigator.credentials.get({
          publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options),
        });
  const field = /** @type {HTMLInputElement} */ (form.elements.namedItem("credential"));
  field.value = JSON.stringify(credential);
  form.submit();
}

/**
 * @param {HTMLInputElement} field
 * @param {string} url responds with `available` and `message`
 */
function checkWhileTyping(field, url) {
  const note = /** @type {HTMLElement} */ (document.getElementById(`${field.id}-note`));
  const hint = note.className === "hint" ? note.textContent : "";
  field.addEventListener("input", async () => {
    const typed = field.value;
    // Wait for a pause in the typing.
    await new Promise((resolve) => setTimeout(resolve, 250));
    if (field.value !== typed) return;
    const checkUrl = `${url}?slug=${encodeURIComponent(typed)}`;
    const response = typed && (await fetch(checkUrl).catch(() => null));
    const result = response && response.ok ? await response.json() : null;
    if (field.value !== typed) return;
    note.textContent = result?.message ?? hint;
    note.className = result ? (result.available ? "hint good" : "error") : "hint";
    field.setAttribute("aria-invalid", String(result?.available === false));
  });
}

const hasPasskeys = "parseRequestOptionsFromJSON" in (window.PublicKeyCredential ?? {});

for (const form of document.querySelectorAll("form")) {
  if ("submit" in form.dataset) form.submit();
  const slug = /** @type {HTMLInputElement} */ (form.elements.namedItem("slug"));
  if (form.dataset.check) checkWhileTyping(slug, form.dataset.check);
  if (form.dataset.passkey && hasPasskeys) {
    form.hidden = false;
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      const showError = () => form.querySelector("[role=alert]")?.removeAttribute("hidden");
      submitPasskey(form).catch(showError);
    });
  }
}
