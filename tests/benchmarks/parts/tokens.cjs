// Issuing and checking tokens, beside oidc-provider, raw signing and nginx.
const fs = require("node:fs");
const { availableParallelism } = require("node:os");
const { basic, form, inParallel, inTurn, paced, peak, row, send } = require("../load.cjs");
const rig = require("../rig.cjs");
const { Site } = require("../site.cjs");

async function withPeer(command, measure) {
  const [port, running] = [rig.newPort(), rig.children.length];
  await rig.start(port, command(port));
  return measure(`http://127.0.0.1:${port}`).finally(() => rig.stopAll(running));
}

const provider = (format) => (port) => ["node", `${__dirname}/../peers/token-server.cjs`, port, format];
const providerToken = (url) => form(`${url}/token`, { grant_type: "client_credentials" }, basic("bench"));

function nginx(port) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path temp;`);
  const http = `access_log off; ${temporary.join(" ")} server { listen 127.0.0.1:${port}; return 204; }`;
  const config = `daemon off; pid nginx.pid; worker_processes auto; events {} http { ${http} }`;
  fs.writeFileSync(`${rig.folder}/nginx.conf`, config);
  return ["/usr/sbin/nginx", "-e", "stderr", "-p", rig.folder, "-c", "nginx.conf"];
}

async function issuing(site) {
  for (const algorithm of ["RS256", "ES256"]) {
    const [ours, theirs] = await withPeer(provider(algorithm), (url) =>
      inTurn([() => peak(site.tokenRequest(algorithm)), () => peak(providerToken(url))]),
    );
    row(`${algorithm} tokens`, "/s", ours, "oidc-provider", theirs);
    if (algorithm !== "RS256") continue;
    const raw = await rig.output("openssl", ["speed", "-seconds", 3, "-multi", availableParallelism(), "rsa2048"]);
    row("RS256 tokens", "/s", ours, "OpenSSL signing", Number(/^rsa +2048 bits(?: +[\d.]+s)+ +([\d.]+)/m.exec(raw)[1]));
    row("p99 of RS256 tokens", " ms", (await paced(site.tokenRequest(algorithm), ours / 2)).p99, "budget", 200);
  }
}

async function requireActive(request) {
  if (!JSON.parse((await send(request)).text).active) throw new Error(`${request.url} refuses the token`);
  return request;
}

// A node remembers the tokens whose signatures it has checked. These are more than it has room for.
async function unseen(site) {
  const [tokens, file] = [[], `${rig.folder}/tokens.txt`];
  const issue = async () => JSON.parse((await send(site.tokenRequest("RS256"))).text).access_token;
  await inParallel(60_000, 32, async () => tokens.push(await issue()));
  fs.writeFileSync(file, tokens.join("\n"));
  const lua = `all, at = {}, 0
    function init() for token in io.lines("${file}") do all[#all + 1] = wrk.format(nil, nil, nil, "token=" .. token) end end
    function request() at = at % #all + 1 return all[at] end`;
  const request = await requireActive(form(`${site.url}/oauth/introspect`, { token: tokens[0] }, basic("RS256")));
  return () => peak(request, lua);
}

async function checking(site, node) {
  const [user] = await site.users(1);
  await user.signIn();
  const token = user.tokens.access_token;

  const introspection = await requireActive(form(`${site.url}/oauth/introspect`, { token }, basic("app")));
  const manyTokens = await unseen(site);
  const [answers, ofMany, theirs] = await withPeer(provider("opaque"), async (url) => {
    const { access_token: token } = JSON.parse((await send(providerToken(url))).text);
    const ofPeer = await requireActive(form(`${url}/token/introspection`, { token }, basic("bench")));
    return inTurn([() => peak(introspection), manyTokens, () => peak(ofPeer)]);
  });
  row("Introspection", "/s", answers, "oidc-provider", theirs);
  row("p99 of introspection", " ms", (await paced(introspection, answers / 2)).p99, "budget", 10);

  row("Introspection, 60,000 tokens in turn", "/s", ofMany, "oidc-provider", theirs);

  const headers = { authorization: `Bearer ${token}`, "x-forwarded-host": `${user.tenant}.app.test` };
  const forwardAuth = { url: `${site.url}/gateway/auth`, headers };
  const [passes, bare] = await withPeer(nginx, (url) => inTurn([() => peak(forwardAuth), () => peak({ url })]));
  row("Forward-auth", "/s", passes, "nginx answering 204", bare);
  row("p99 of forward-auth", " ms", (await paced(forwardAuth, passes / 2)).p99, "budget", 10);

  const length = [0x80 | (token.length & 0x7f), token.length >> 7];
  const message = Buffer.concat([Buffer.from([10, ...length]), Buffer.from(`${token}\x12\x03app`)]);
  const grpc = {
    url: `${node.grpc}/tenantry.v1.Tokens/ValidateToken`,
    headers: { "content-type": "application/grpc", te: "trailers" },
    body: Buffer.concat([Buffer.from([0, 0, 0, message.length >> 8, message.length & 0xff]), message]),
  };
  await requireValid(grpc);
  const { rate } = await paced(grpc, undefined, []);
  row("gRPC validation", "/s", rate);
  row("p99 of gRPC validation", " ms", (await paced(grpc, rate / 2, [])).p99, "budget", 10);
}

// gRPC refuses with a 200, which h2load would count.
async function requireValid({ url, headers, body }) {
  const session = require("node:http2").connect(url);
  const call = session.request({ ...headers, ":method": "POST", ":path": new URL(url).pathname });
  const answer = Buffer.concat(await call.end(body).toArray());
  session.close();
  if (answer.toString("hex", 5, 7) !== "0801") throw new Error(`${url} refuses the token`);
}

module.exports = async () => {
  const site = await Site.create("tokens");
  const node = await site.serve();
  await issuing(site);
  await checking(site, node);
  row("Peak memory in all of the above", " MB", node.megabytes("VmHWM"));
};
