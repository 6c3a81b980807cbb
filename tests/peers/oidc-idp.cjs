// A customer's OpenID provider. Its sign-in page accepts the user alice with any password.
const { generateKeyPairSync } = require("node:crypto");

async function serve(port, redirectUri) {
  const { default: Provider } = await import(require.resolve("oidc-provider"));
  const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
  const alice = { name: "Alice Adams", email: "alice@example.com", groups: ["hr", "finance"] };
  const provider = new Provider(`http://127.0.0.1:${port}`, {
    clients: [
      { client_id: "tenantry", client_secret: "a secret+/%", redirect_uris: [redirectUri] },
    ],
    jwks: { keys: [key.export({ format: "jwk" })] },
    cookies: { keys: ["test"] },
    // As the standard prescribes, these claims are only in userinfo and not in the ID token.
    claims: { email: ["email"], profile: ["name"], groups: ["groups"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...alice }) }),
  });
  provider.use(async (context, next) => {
    await next();
    // The provider's pages would otherwise load a font from the internet.
    if (typeof context.body === "string") {
      context.body = context.body.replace(/@import url\(.*?\);/g, "");
    }
  });
  provider.listen(Number(port), "127.0.0.1");
}

serve(...require("node:process").argv.slice(2));
