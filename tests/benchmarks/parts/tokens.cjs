// Measures issuing and checking tokens, compared with oidc-provider, OpenSSL and nginx.
const fs = require("node:fs");
const { availableParallelism } = require("node:os");
const { validateTokenRequest } = require("../grpc.cjs");
const { basicAuth, formRequest, send, sendForJson } = require("../http.cjs");
const { Installation, tokenRequest } = require("../installation.cjs");
const { inParallel, peakRate, runH2load } = require("../load.cjs");
const options = require("../options.cjs");
const processes = require("../processes.cjs");
const { printLatencyRow, printRow, ratioAtLeast, repeat } = require("../report.cjs");
const { median } = require("../statistics.cjs");

// A node caches the tokens whose signature it has checked. These are more than the cache holds, so
// each request needs a signature check.
const DISTINCT_TOKENS = options.amount(60_000);
const ISSUE_BUDGET_MS = 200;
const VALIDATION_BUDGET_MS = 10;
// RFC 7662, section 2.2: an invalid token gets the status 200 too, with `"active":false`.
const ACTIVE_TOKEN = { status: 200, text: '"active":true', rejectsWith200: true };

// Starts oidc-provider, and returns its URL. `format` is RS256, ES256 or opaque.
async function startOidcProvider(format) {
  const port = await processes.freePort();
  const script = `${__dirname}/../peers/token-server.cjs`;
  await processes.startServer(port, ["node", script, port, format]);
  return `http://127.0.0.1:${port}`;
}

// Starts nginx, and returns its URL.
async function startNginx() {
  const port = await processes.freePort();
  const template = fs.readFileSync(`${__dirname}/../peers/nginx.conf`, "utf8");
  fs.writeFileSync(`${processes.folder}/nginx.conf`, template.replaceAll("PORT", port));
  const command = ["/usr/sbin/nginx", "-e", "stderr", "-p", processes.folder, "-c", "nginx.conf"];
  await processes.startServer(port, command);
  return `http://127.0.0.1:${port}`;
}

// RSA signatures a second on all cores, which is the most that RS256 tokens could reach.
async function opensslSigningRate() {
  const seconds = Math.min(3, options.seconds);
  const args = ["speed", "-seconds", seconds, "-multi", availableParallelism(), "rsa2048"];
  const output = await processes.run("openssl", args);
  // The line has the seconds of each operation, and then their rates. Signing comes first.
  return Number(/^rsa +2048 bits(?: +[\d.]+s)+ +([\d.]+)/m.exec(output)[1]);
}

async function issueToken(request) {
  return (await sendForJson(request)).access_token;
}

// Returns the request in the form that load.cjs takes, after checking that the token is active.
async function introspectionRequest(url, clientId, token) {
  const request = formRequest(url, { token }, basicAuth(clientId));
  const { text } = await send(request);
  if (!JSON.parse(text).active) throw new Error(`${url} rejects the token`);
  return { ...request, expect: { ...ACTIVE_TOKEN, bodyLength: Buffer.byteLength(text) } };
}

// Issues many tokens, and returns a request that introspects them in rotation.
async function distinctTokensRequest(node) {
  const issue = node.tokenRequest("RS256");
  const bodies = [];
  await inParallel(DISTINCT_TOKENS, 32, async () => {
    bodies.push(`token=${await issueToken(issue)}`);
  });
  if (new Set(bodies).size !== DISTINCT_TOKENS) throw new Error("some tokens were issued twice");

  const { url, headers } = formRequest(`${node.url}/oauth/introspect`, {}, basicAuth("RS256"));
  return { url, headers, bodies, expect: ACTIVE_TOKEN };
}

// Prints the p99 latency at half of the median peak rate.
async function measureP99(work, request, { peakRates, budgetMs, http2 }) {
  const rate = median(peakRates) / 2;
  const { p99 } = await repeat(() => runH2load(request, { rate, http2 }));
  printLatencyRow(`p99 of ${work}`, p99, budgetMs);
}

async function measureRs256Tokens(node) {
  const request = node.tokenRequest("RS256");
  const rates = await processes.stoppingServersAfter(async () => {
    const peerRequest = tokenRequest(`${await startOidcProvider("RS256")}/token`, "bench");
    return repeat(async () => ({
      tenantry: await peakRate(request),
      peer: await peakRate(peerRequest),
      openssl: await opensslSigningRate(),
    }));
  });
  printRow("RS256 tokens", {
    unit: "/s",
    samples: rates.tenantry,
    baseline: { name: "oidc-provider", samples: rates.peer },
    target: ratioAtLeast(1.5),
  });
  printRow("RS256 tokens", {
    unit: "/s",
    samples: rates.tenantry,
    baseline: { name: "OpenSSL signing", samples: rates.openssl },
  });
  const peakRates = rates.tenantry;
  await measureP99("RS256 tokens", request, { peakRates, budgetMs: ISSUE_BUDGET_MS });
}

async function measureEs256Tokens(node) {
  const rates = await processes.stoppingServersAfter(async () => {
    const peerRequest = tokenRequest(`${await startOidcProvider("ES256")}/token`, "bench");
    return repeat(async () => ({
      tenantry: await peakRate(node.tokenRequest("ES256")),
      peer: await peakRate(peerRequest),
    }));
  });
  printRow("ES256 tokens", {
    unit: "/s",
    samples: rates.tenantry,
    baseline: { name: "oidc-provider", samples: rates.peer },
    target: ratioAtLeast(5),
  });
}

async function measureIntrospection(node, token) {
  const oneToken = await introspectionRequest(`${node.url}/oauth/introspect`, "app", token);
  const distinctTokens = await distinctTokensRequest(node);

  const rates = await processes.stoppingServersAfter(async () => {
    const peerUrl = await startOidcProvider("opaque");
    const peerToken = await issueToken(tokenRequest(`${peerUrl}/token`, "bench"));
    const peer = await introspectionRequest(`${peerUrl}/token/introspection`, "bench", peerToken);
    return repeat(async () => ({
      oneToken: await peakRate(oneToken),
      distinctTokens: await peakRate(distinctTokens),
      peer: await peakRate(peer),
    }));
  });

  const comparison = {
    unit: "/s",
    baseline: { name: "oidc-provider, one token", samples: rates.peer },
    target: ratioAtLeast(5),
  };
  printRow("Introspection of one token", { ...comparison, samples: rates.oneToken });
  printRow(`Introspection of ${DISTINCT_TOKENS.toLocaleString("en")} distinct tokens`, {
    ...comparison,
    samples: rates.distinctTokens,
  });
  const peakRates = rates.oneToken;
  await measureP99("introspection", oneToken, { peakRates, budgetMs: VALIDATION_BUDGET_MS });
}

async function measureForwardAuth(node, token, tenantSlug) {
  const request = {
    url: `${node.url}/gateway/auth`,
    headers: { authorization: `Bearer ${token}`, "x-forwarded-host": `${tenantSlug}.app.test` },
    expect: { status: 200 },
  };
  const rates = await processes.stoppingServersAfter(async () => {
    const nginxRequest = { url: await startNginx(), expect: { status: 204 } };
    return repeat(async () => ({
      tenantry: await peakRate(request),
      nginx: await peakRate(nginxRequest),
    }));
  });
  printRow("Forward-auth of one token", {
    unit: "/s",
    samples: rates.tenantry,
    baseline: { name: "nginx answering 204", samples: rates.nginx },
    target: ratioAtLeast(0.5),
  });
  const peakRates = rates.tenantry;
  await measureP99("forward-auth", request, { peakRates, budgetMs: VALIDATION_BUDGET_MS });
}

async function measureGrpc(node, token) {
  const request = await validateTokenRequest(node.grpcUrl, token, "app");
  const { rate: peakRates } = await repeat(() => runH2load(request, { http2: true }));
  printRow("gRPC validation of one token", { unit: "/s", samples: peakRates });

  const budgetMs = VALIDATION_BUDGET_MS;
  await measureP99("gRPC validation", request, { peakRates, budgetMs, http2: true });
}

module.exports = async () => {
  const installation = await Installation.create("tokens");
  const node = await installation.startNode();
  await measureRs256Tokens(node);
  await measureEs256Tokens(node);

  const [user] = await installation.createUsers(1);
  await user.signIn();
  // Each measurement gets a new token, so that many runs do not outlast it.
  const newUserToken = async () => {
    await user.refreshTokens();
    return user.tokens.access_token;
  };
  await measureIntrospection(node, await newUserToken());
  await measureForwardAuth(node, await newUserToken(), user.tenantSlug);
  await measureGrpc(node, await newUserToken());

  printRow("Peak memory over all of the above", { unit: " MB", samples: [node.peakMegabytes()] });
};
