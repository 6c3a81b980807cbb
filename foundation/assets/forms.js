// Sends the forms that need no person, and runs passkey ceremonies.

/** @param {HTMLFormElement} form */
async function answer(form) {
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

const hasPasskeys = "parseRequestOptionsFromJSON" in (window.PublicKeyCredential ?? {});

for (const form of document.querySelectorAll("form")) {
  if ("submit" in form.dataset) form.submit();
  if (form.dataset.passkey && hasPasskeys) {
    form.hidden = false;
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      answer(form).catch(() => form.querySelector("[role=alert]")?.removeAttribute("hidden"));
    });
  }
}
