// token-server.cjs PORT RS256|ES256|opaque
//
// Runs the npm package oidc-provider in its fastest setup, with its data in memory. It issues
// client credentials tokens in the given format.
const cluster = require("node:cluster");
const { generateKeyPairSync } = require("node:crypto");
const { availableParallelism } = require("node:os");

const [port, format] = process.argv.slice(2);

function generateJwk(type, options) {
  return generateKeyPairSync(type, options).privateKey.export({ format: "jwk" });
}

function generateKeys() {
  return [generateJwk("rsa", { modulusLength: 2048 }), generateJwk("ec", { namedCurve: "P-256" })];
}

async function serve(keys) {
  const { default: Provider } = await import(require.resolve("oidc-provider-9"));
  const tokenSettings =
    format === "opaque"
      ? { accessTokenFormat: "opaque" }
      : { accessTokenFormat: "jwt", jwt: { sign: { alg: format } } };
  const client = {
    client_id: "bench",
    client_secret: "bench-secret",
    grant_types: ["client_credentials"],
    redirect_uris: [],
    response_types: [],
  };

  const provider = new Provider(`http://127.0.0.1:${port}`, {
    jwks: { keys },
    clients: [client],
    ttl: { ClientCredentials: 600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      // oidc-provider lets only a resource server choose the format of access tokens.
      resourceIndicators: {
        defaultResource: () => "urn:bench",
        getResourceServerInfo: () => ({ scope: "api", ...tokenSettings }),
      },
    },
  });
  provider.listen(Number(port), "127.0.0.1");
}

if (format === "opaque") {
  // Opaque tokens are stored in one process's memory, so this format cannot use several processes.
  serve(generateKeys());
} else if (cluster.isPrimary) {
  // One worker for each core, all with the same keys.
  const env = { KEYS: JSON.stringify(generateKeys()) };
  for (let core = 0; core < availableParallelism(); core++) cluster.fork(env);
} else {
  serve(JSON.parse(process.env.KEYS));
}
