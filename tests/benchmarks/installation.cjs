// An installation on PostgreSQL, and the calls that the parts make to it.
const fs = require("node:fs");
const { Browser, PASSWORD } = require("./browser.cjs");
const { basic, form, inParallel, send, time } = require("./load.cjs");
const rig = require("./rig.cjs");

class Site {
  nodes = [];
  made = 0;

  static async create(name) {
    const [site, cwd] = [new Site(), `${rig.folder}/${name}`];
    fs.mkdirSync(`${cwd}/orders`, { recursive: true });
    fs.writeFileSync(`${cwd}/orders/0001_orders.sql`, "CREATE TABLE orders (tenant_id uuid)");
    fs.copyFileSync(`${__dirname}/tenantry.toml`, `${cwd}/tenantry.toml`);
    site.port = rig.newPort();
    site.url = `http://127.0.0.1:${site.port}`;
    const env = {
      PATH: process.env.PATH,
      ORDERS_URL: rig.databaseUrl("postgres"),
      TENANTRY_DATABASE__URL: await rig.newDatabase(name),
      TENANTRY_SERVER__PUBLIC_URL: site.url,
    };
    site.options = { cwd, env };
    const bootstrap = ["bootstrap", "--admin-email", "root@example.com", "--json"];
    site.report = JSON.parse(await rig.output(process.env.TENANTRY, bootstrap, site.options));
    site.db = await rig.connect(name);
    return site;
  }

  // `wrapper` is a command, such as taskset, that becomes the node.
  async serve(wrapper = []) {
    const [port, grpc] = [this.nodes.length ? rig.newPort() : this.port, rig.newPort()];
    const env = {
      ...this.options.env,
      TENANTRY_SERVER__LISTEN: `127.0.0.1:${port}`,
      TENANTRY_SERVER__GRPC_LISTEN: `127.0.0.1:${grpc}`,
    };
    const { pid } = await rig.start(port, [...wrapper, process.env.TENANTRY, "serve"], { ...this.options, env });
    const status = () => fs.readFileSync(`/proc/${pid}/status`);
    const megabytes = (name) => new RegExp(`${name}:\\s*(\\d+)`).exec(status())[1] * 0.001024;
    this.nodes.push({ url: `http://127.0.0.1:${port}`, grpc: `http://127.0.0.1:${grpc}`, megabytes });
    const { client_id: id, client_secret: secret } = this.report.api_client;
    this.token = (await this.grant({ grant_type: "client_credentials" }, id, secret)).access_token;
    return this.nodes.at(-1);
  }

  tokenRequest(client, url = this.url) {
    return form(`${url}/oauth/token`, { grant_type: "client_credentials" }, basic(client));
  }

  async grant(fields, client = "app", secret = undefined) {
    return JSON.parse((await send(form(`${this.url}/oauth/token`, fields, basic(client, secret)))).text);
  }

  async api(route, json, url = this.url) {
    const headers = { authorization: `Bearer ${this.token}`, "content-type": "application/json" };
    return JSON.parse((await send({ url: `${url}/api/v1${route}`, headers, body: JSON.stringify(json) })).text);
  }

  create(tier = "pooled") {
    const n = ++this.made;
    const tenant = { name: `Customer ${n}`, tier, admin: { email: `admin@customer${n}.test` } };
    return this.api("/tenants", tenant, this.nodes[n % this.nodes.length].url);
  }

  // Asks again and again, so the time is an upper bound.
  async onboard(tier) {
    const tenant = await this.create(tier);
    const isActive = async () => (await this.api(`/tenants/${tenant.id}`)).status === "active";
    await rig.until("an activation", isActive, 1);
    return tenant;
  }

  async timeOfOnboarding() {
    await this.settle();
    return time(() => this.onboard());
  }

  settle() {
    return rig.until("the outbox", async () => !(await this.db.query("SELECT FROM outbox LIMIT 1")).rowCount, 50);
  }

  // Until every tenant is active and its admin's invitation is on disk.
  async onboardingRate(count) {
    const active = async () =>
      (await this.db.query("SELECT count(*) FROM tenants WHERE status = 'active'")).rows[0].count;
    const [before, began] = [await active(), performance.now()];
    await inParallel(count, 32, () => this.create());
    await this.settle();
    const seconds = (performance.now() - began) / 1000;
    if ((await active()) - before !== count) throw new Error("some onboardings did not complete");
    return count / seconds;
  }

  // A new tenant's users, each with a browser.
  async users(count, tier = "pooled") {
    const tenant = await this.onboard(tier);
    const hash = (await rig.output(process.env.PYTHON, [`${__dirname}/peers/hashing.py`, PASSWORD])).trim();
    const emails = Array.from({ length: count }, (_, n) => `user${n}@${tenant.slug}.test`);
    await this.api(`/tenants/${tenant.id}/imports`, emails.map((email) => ({ email, password_hash: hash })));
    await this.settle();
    return emails.map((email) => new Browser(this, tenant.slug, email));
  }
}

module.exports = { Site };
