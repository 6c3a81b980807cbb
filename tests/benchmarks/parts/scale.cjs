// Median times and memory with a million tenants, beside the same with a thousand.
const { createHash } = require("node:crypto");
const { setTimeout: sleep } = require("node:timers/promises");
const { Browser, PASSWORD } = require("../browser.cjs");
const { inParallel, inTurn, peak, row, time } = require("../load.cjs");
const rig = require("../rig.cjs");
const { Site } = require("../site.cjs");

const MANY = Number(process.env.BENCH_TENANTS ?? 1_000_000);
const WORDS = "Acme Bright Cedar Delta Ember Fjord Granite Harbor Indigo Juniper Kestrel".split(" ");
const word = (n) => createHash("md5").update(`w${n}`).digest("hex").slice(0, 8);

// The SQL of the columns in which copy `n` differs from a tenant that was really onboarded.
const NAME = `('{${WORDS}}'::text[])[1 + n % ${WORDS.length}] || ' ' || left(md5('w' || n), 8)`;
const TENANT = "md5('t' || n)::uuid";
const ACCOUNT = "md5('a' || n)::uuid";
const EMAIL = "'admin@t' || n || '.test'";
const EVERYWHERE = {
  ...{ tenant_id: TENANT, account_id: ACCOUNT, email: EMAIL, username: EMAIL, label: EMAIL },
  id: "lpad(to_hex(n), 32, '0')::uuid",
  created_at: "now() - n * interval '90 s'",
};
const OWN = {
  tenants: { id: TENANT, name: NAME, slug: "'t' || n", search_text: `lower(${NAME}) || E'\\nt' || n` },
  workflows: {},
  resources: {},
  billing_accounts: {},
  identity_settings: {},
  accounts: { id: ACCOUNT },
  memberships: {},
  events: { position: "nextval('events_position_seq')" },
};

async function fill(name, model, count) {
  const tables = Object.keys(OWN);
  await inParallel(tables.length, 2, async (index) => {
    const [table, db] = [tables[index], await rig.connect(name)];
    const own = { tenants: "id = $1", accounts: "id IN (SELECT account_id FROM memberships WHERE tenant_id = $1)" };
    const source = `(SELECT * FROM ${table} WHERE ${own[table] ?? "tenant_id = $1"} LIMIT 1) model`;
    const { fields } = await db.query(`SELECT * FROM ${table} LIMIT 0`);
    const columns = fields.map(({ name }) => OWN[table][name] ?? EVERYWHERE[name] ?? `model.${name}`);
    // Foreign keys are not checked, so that the tables can be filled side by side.
    if (table !== "tenants") await db.query("SET session_replication_role = replica");
    const numbers = `generate_series(${count}, 1, -1) n`;
    await db.query(`INSERT INTO ${table} SELECT ${columns} FROM ${source}, ${numbers}`, [model.id]);
    await db.query(`VACUUM ANALYZE ${table}`);
    await db.end();
  });
}

async function installation(name, size) {
  const [site, running] = [await Site.create(name), rig.children.length];
  await site.serve();
  const [admin, [user], model] = [new Browser(site), await site.users(1), await site.onboard()];
  await admin.go({ url: site.report.admin_invitation_url });
  await admin.submit({ password: PASSWORD });
  await rig.stopAll(running);
  site.nodes = [];
  await fill(name, model, size);
  return { site, size, admin, user };
}

// The first sweep adds up the counts, of which the fill has left one a tenant. Tenants that come
// one by one never make that table large, so it is packed again.
async function awaitSweep({ site: { db } }) {
  const isSwept = async () => !(await db.query("SELECT FROM tenant_counts OFFSET 500 LIMIT 1")).rowCount;
  await rig.until("the sweep", isSwept, 1000, 180);
  await db.query("VACUUM (FULL, ANALYZE) tenant_counts");
}

async function search(site, text) {
  if (!(await site.api(`/tenants?q=${text}`)).items.length) throw new Error(`${text} finds nothing`);
}

async function overview(site, admin) {
  await admin.go({ url: `${site.url}/console` });
  if (!admin.html.includes("New tenants by day")) throw new Error("the overview was not shown");
}

const RUNS = 100;
const WORK = {
  "Sign-in": ({ user }) => time(() => user.signIn()),
  "Tenant list": ({ site }) => time(() => site.api("/tenants")),
  "Search for one tenant": ({ site, size }, run) => time(() => search(site, word(1 + Math.floor((run * size) / RUNS)))),
  "Search for a common word": ({ site }, run) => time(() => search(site, WORDS[run % WORDS.length])),
  "Overview page": ({ site, admin }) => time(() => overview(site, admin)),
  Onboarding: ({ site }) => site.timeOfOnboarding().finally(() => site.settle()),
};

module.exports = async () => {
  const both = [await installation("many", MANY), await installation("few", 1000)];
  await both[0].site.db.query("CHECKPOINT");
  const report = (work, unit, [many, few]) =>
    row(`${work}, ${MANY.toLocaleString("en")} tenants`, unit, many, "1,000", few);
  const memory = (figure) => both.map(({ site }) => site.nodes[0].megabytes(figure));

  for (const { site } of both) await site.serve();
  await sleep(3000);
  report("Memory when idle", " MB", memory("VmRSS"));
  for (const { site } of both) await peak(site.tokenRequest("ES256"));
  report("Memory under token load", " MB", memory("VmHWM"));
  await Promise.all(both.map(awaitSweep));
  for (const [name, work] of Object.entries(WORK)) {
    report(name, " ms", await inTurn(both.map((one) => (run) => work(one, run)), RUNS));
  }
};
