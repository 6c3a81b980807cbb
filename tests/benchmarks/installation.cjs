// A Tenantry installation on PostgreSQL, with the calls that the benchmarks make to it.
const fs = require("node:fs");
const { Browser, PASSWORD } = require("./browser.cjs");
const { basicAuth, formRequest, sendForJson } = require("./http.cjs");
const { elapsedMs, inParallel } = require("./load.cjs");
const postgres = require("./postgres.cjs");
const processes = require("./processes.cjs");

const CONCURRENT_ONBOARDINGS = 32;

// A client credentials request, in the form that load.cjs takes.
function tokenRequest(url, clientId) {
  return {
    ...formRequest(url, { grant_type: "client_credentials" }, basicAuth(clientId)),
    expect: { status: 200, text: '"access_token":"' },
  };
}

// One `tenantry serve` process.
class Node {
  constructor(child, port, grpcPort) {
    this.child = child;
    this.url = `http://127.0.0.1:${port}`;
    this.grpcUrl = `http://127.0.0.1:${grpcPort}`;
  }

  isRunning() {
    return !this.child.killed;
  }

  // config/tenantry.toml has one client for each signing algorithm, named after it.
  tokenRequest(algorithm) {
    return tokenRequest(`${this.url}/oauth/token`, algorithm);
  }

  residentMegabytes() {
    return this.#megabytes("VmRSS");
  }

  peakMegabytes() {
    return this.#megabytes("VmHWM");
  }

  #megabytes(field) {
    const status = fs.readFileSync(`/proc/${this.child.pid}/status`, "utf8");
    const kibibytes = Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)[1]);
    return (kibibytes * 1024) / 1e6;
  }
}

class Installation {
  nodes = [];
  tenantsCreated = 0;

  // Bootstraps an installation whose database is called `name`. No node runs yet.
  static async create(name) {
    const installation = new Installation();
    await installation.#bootstrap(name);
    return installation;
  }

  async #bootstrap(name) {
    this.name = name;
    this.folder = `${processes.folder}/${name}`;
    fs.cpSync(`${__dirname}/config`, this.folder, { recursive: true });

    this.port = await processes.freePort();
    this.url = `http://127.0.0.1:${this.port}`;
    this.env = {
      PATH: process.env.PATH,
      ORDERS_URL: postgres.url("postgres"),
      TENANTRY_DATABASE__URL: await postgres.createDatabase(name),
      TENANTRY_SERVER__PUBLIC_URL: this.url,
    };
    const args = ["bootstrap", "--admin-email", "root@example.com", "--json"];
    const options = { cwd: this.folder, env: this.env };
    this.bootstrapReport = JSON.parse(await processes.run(process.env.TENANTRY, args, options));
    this.db = await postgres.connect(name);
  }

  runningNodes() {
    return this.nodes.filter((node) => node.isRunning());
  }

  // Starts a node. The first one listens at the public URL. `core` pins the node to one CPU core.
  async startNode({ core } = {}) {
    const port = this.runningNodes().length === 0 ? this.port : await processes.freePort();
    const grpcPort = await processes.freePort();
    const env = {
      ...this.env,
      TENANTRY_SERVER__LISTEN: `127.0.0.1:${port}`,
      TENANTRY_SERVER__GRPC_LISTEN: `127.0.0.1:${grpcPort}`,
    };
    const command = [process.env.TENANTRY, "serve"];
    if (core !== undefined) command.unshift("taskset", "--cpu-list", core);

    const child = await processes.startServer(port, command, { cwd: this.folder, env });
    const node = new Node(child, port, grpcPort);
    this.nodes.push(node);
    await this.renewApiToken();
    return node;
  }

  // The token lasts only some minutes, so a long measurement renews it before each run.
  async renewApiToken() {
    const client = this.bootstrapReport.api_client;
    const credentials = basicAuth(client.client_id, client.client_secret);
    const tokens = await this.requestTokens({ grant_type: "client_credentials" }, credentials);
    this.apiToken = tokens.access_token;
  }

  async requestTokens(fields, credentials = basicAuth("app")) {
    const tokens = await sendForJson(formRequest(`${this.url}/oauth/token`, fields, credentials));
    if (!tokens.access_token) throw new Error(`the ${fields.grant_type} grant gave no token`);
    return tokens;
  }

  // Calls the admin API: a POST if there is `json`, and else a GET.
  api(route, json, nodeUrl = this.url) {
    return sendForJson({
      url: `${nodeUrl}/api/v1${route}`,
      headers: { authorization: `Bearer ${this.apiToken}`, "content-type": "application/json" },
      body: JSON.stringify(json),
    });
  }

  // Consecutive calls go to the nodes in rotation.
  startOnboarding(tier = "pooled") {
    const number = ++this.tenantsCreated;
    const nodes = this.runningNodes();
    const admin = { email: `admin@customer${number}.test` };
    const tenant = { name: `Customer ${number}`, tier, admin };
    return this.api("/tenants", tenant, nodes[number % nodes.length].url);
  }

  // Onboards a tenant, and polls until it is active. Polling makes its time an upper bound.
  async onboard(tier) {
    const tenant = await this.startOnboarding(tier);
    const isActive = async () => (await this.api(`/tenants/${tenant.id}`)).status === "active";
    await processes.waitUntil("a tenant to become active", isActive, { intervalMs: 1 });
    return tenant;
  }

  // The milliseconds that one onboarding takes on an otherwise idle installation.
  async timeOneOnboarding() {
    await this.waitForJobs();
    const milliseconds = await elapsedMs(() => this.onboard());
    await this.waitForJobs();
    return milliseconds;
  }

  // A job that has failed stays in the outbox, so this then times out and ends the benchmark.
  async waitForJobs() {
    const isEmpty = async () => (await this.db.query("SELECT FROM outbox LIMIT 1")).rowCount === 0;
    await processes.waitUntil("the outbox to be empty", isEmpty, { intervalMs: 50 });
  }

  async countActiveTenants() {
    const { rows } = await this.db.query("SELECT count(*) FROM tenants WHERE status = 'active'");
    return Number(rows[0].count);
  }

  // Without an SMTP server, Tenantry writes each email to a file.
  countEmails() {
    const folder = `${this.folder}/data/mail`;
    return fs.existsSync(folder) ? fs.readdirSync(folder).length : 0;
  }

  // Onboardings a second, until all `count` tenants are active and their invitations are on disk.
  async onboardingRate(count) {
    await this.renewApiToken();
    await this.waitForJobs();
    const activeBefore = await this.countActiveTenants();
    const emailsBefore = this.countEmails();

    const milliseconds = await elapsedMs(async () => {
      await inParallel(count, CONCURRENT_ONBOARDINGS, () => this.startOnboarding());
      await this.waitForJobs();
    });

    const activated = (await this.countActiveTenants()) - activeBefore;
    const invited = this.countEmails() - emailsBefore;
    if (activated !== count || invited !== count) {
      throw new Error(`of ${count} tenants, ${activated} are active and ${invited} were invited`);
    }
    return (count * 1000) / milliseconds;
  }

  // Onboards a tenant and imports `count` users into it. Returns a browser for each user.
  async createUsers(count, tier = "pooled") {
    await this.renewApiToken();
    const tenant = await this.onboard(tier);
    const hasher = `${__dirname}/peers/hashing.py`;
    const hash = (await processes.run(process.env.PYTHON, [hasher, PASSWORD])).trim();

    const emails = Array.from({ length: count }, (_, index) => `user${index}@${tenant.slug}.test`);
    const rows = emails.map((email) => ({ email, password_hash: hash }));
    await this.api(`/tenants/${tenant.id}/imports`, rows);
    await this.waitForJobs();
    return emails.map((email) => new Browser(this, tenant.slug, email));
  }
}

module.exports = { Installation, tokenRequest };
