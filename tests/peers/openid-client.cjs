// An application that holds one user's tokens. A test visits / to sign in, and then /refresh and
// /logout. A route returns either a URL to redirect to, or a value to send as JSON.
const http = require("node:http");

async function main([port, issuer]) {
  const client = await import(require.resolve("openid-client"));
  const baseUrl = `http://127.0.0.1:${port}`;
  const execute = [client.allowInsecureRequests, client.enableNonRepudiationChecks];
  const config = await client.discovery(new URL(issuer), "peer", "peer-secret", undefined, {
    execute,
  });
  const checks = {
    pkceCodeVerifier: client.randomPKCECodeVerifier(),
    expectedState: client.randomState(),
    expectedNonce: client.randomNonce(),
  };
  let tokens;

  const routes = {
    "/": async () =>
      client.buildAuthorizationUrl(config, {
        redirect_uri: `${baseUrl}/callback`,
        scope: "openid email",
        state: checks.expectedState,
        nonce: checks.expectedNonce,
        code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
        code_challenge_method: "S256",
      }),
    "/callback": async (url) => {
      tokens = await client.authorizationCodeGrant(config, url, checks);
      return client.fetchUserInfo(config, tokens.access_token, tokens.claims().sub);
    },
    "/refresh": async () => {
      tokens = await client.refreshTokenGrant(config, tokens.refresh_token);
      return client.tokenIntrospection(config, tokens.access_token);
    },
    "/logout": async () =>
      client.buildEndSessionUrl(config, {
        id_token_hint: tokens.id_token,
        post_logout_redirect_uri: `${baseUrl}/bye`,
      }),
    "/bye": async () => ({}),
  };
  const server = http.createServer(async (request, response) => {
    const url = new URL(request.url, baseUrl);
    const result = await routes[url.pathname](url);
    if (result instanceof URL) response.writeHead(302, { location: result.href }).end();
    else response.end(JSON.stringify(result));
  });
  server.listen(port, "127.0.0.1");
}

main(process.argv.slice(2));
