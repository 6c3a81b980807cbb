// Compares response times and memory with a million tenants to those with a thousand.
const { createHash } = require("node:crypto");
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { Browser, PASSWORD } = require("../browser.cjs");
const { Installation } = require("../installation.cjs");
const { elapsedMs, inParallel, peakRate } = require("../load.cjs");
const options = require("../options.cjs");
const postgres = require("../postgres.cjs");
const { stoppingServersAfter, waitUntil } = require("../processes.cjs");
const { atMost, printRow, ratioBelow, repeat } = require("../report.cjs");
const { median } = require("../statistics.cjs");

const SMALL_SIZE = 1000;
// One run's figure is the median of this many requests.
const REQUESTS_PER_RUN = options.amount(100);
const COMMON_WORDS =
  "Acme Bright Cedar Delta Ember Fjord Granite Harbor Indigo Juniper Kestrel".split(" ");
// The tables in which an onboarded tenant has rows.
const TABLES = [
  "tenants",
  "workflows",
  "resources",
  "billing_accounts",
  "identity_settings",
  "accounts",
  "memberships",
  "events",
];

// The word that only the name of copy number `n` has. See sql/copy-rows.sql.
function uniqueWord(n) {
  return createHash("md5").update(`w${n}`).digest("hex").slice(0, 8);
}

async function copyRows(installation, table, tenantId, copies) {
  const db = await postgres.connect(installation.name);
  await db.query(fs.readFileSync(`${__dirname}/../sql/copy-rows.sql`, "utf8"));
  // This turns off foreign keys, so that the tables can be filled in any order. It also turns off
  // triggers, which `tenants` needs for its counts.
  if (table !== "tenants") await db.query("SET session_replication_role = replica");
  const args = [table, tenantId, COMMON_WORDS, copies];
  await db.query("SELECT pg_temp.copy_rows($1, $2, $3, $4)", args);

  const { rows } = await db.query(`SELECT count(*) FROM ${table}`);
  if (Number(rows[0].count) < copies) throw new Error(`${table} was not filled`);
  await db.query(`VACUUM ANALYZE ${table}`);
  await db.end();
}

// Creates an installation with `size` copied tenants, a user and a system admin. No node runs yet.
async function createFixture(name, size) {
  const installation = await Installation.create(name);
  const admin = new Browser(installation);
  const { user, tenant } = await stoppingServersAfter(async () => {
    await installation.startNode();
    const [user] = await installation.createUsers(1);
    const tenant = await installation.onboard();
    await admin.navigate({ url: installation.bootstrapReport.admin_invitation_url });
    await admin.submit({ password: PASSWORD });
    return { user, tenant };
  });
  await inParallel(TABLES.length, 2, (n) => copyRows(installation, TABLES[n], tenant.id, size));
  return { installation, size, admin, user };
}

// Triggers add a row to `tenant_counts` for each new tenant, and a periodic sweep adds those rows
// up. Tenants that arrive one by one never make the table large, but the copies did. So this waits
// for the sweep, and then shrinks the table's file.
async function compactTenantCounts({ installation: { db } }) {
  const isSwept = async () => {
    const { rowCount } = await db.query("SELECT FROM tenant_counts OFFSET 500 LIMIT 1");
    return rowCount === 0;
  };
  await waitUntil("the sweep", isSwept, { intervalMs: 1000, timeoutSeconds: 180 });
  await db.query("VACUUM (FULL, ANALYZE) tenant_counts");
}

async function listTenants(installation) {
  const { items } = await installation.api("/tenants");
  if (items.length === 0) throw new Error("the tenant list is empty");
}

async function searchTenants(installation, word) {
  const { items } = await installation.api(`/tenants?q=${word}`);
  if (items.length === 0 || !items.every((tenant) => tenant.name.includes(word))) {
    throw new Error(`the search for ${word} found: ${items.map((tenant) => tenant.name)}`);
  }
}

async function showOverview(installation, admin) {
  await admin.navigate({ url: `${installation.url}/console` });
  if (!admin.html.includes("New tenants by day")) throw new Error("the overview was not shown");
}

// Each function gets a fixture and the request's index in the run, and returns milliseconds.
const TIMED_WORK = {
  "Sign-in": ({ user }) => elapsedMs(() => user.signIn()),
  "Tenant list": ({ installation }) => elapsedMs(() => listTenants(installation)),
  "Search for one tenant": ({ installation, size }, index) => {
    const word = uniqueWord(1 + Math.floor((index * size) / REQUESTS_PER_RUN));
    return elapsedMs(() => searchTenants(installation, word));
  },
  "Search for a common word": ({ installation }, index) => {
    const word = COMMON_WORDS[index % COMMON_WORDS.length];
    return elapsedMs(() => searchTenants(installation, word));
  },
  "Overview page": ({ installation, admin }) => elapsedMs(() => showOverview(installation, admin)),
  Onboarding: ({ installation }) => installation.timeOneOnboarding(),
};

// One run, in which the requests alternate between the two installations.
async function medianTimes(work, large, small) {
  await large.installation.renewApiToken();
  await small.installation.renewApiToken();
  const largeTimes = [];
  const smallTimes = [];
  for (let index = 0; index < REQUESTS_PER_RUN; index++) {
    largeTimes.push(await work(large, index));
    smallTimes.push(await work(small, index));
  }
  return { large: median(largeTimes), small: median(smallTimes) };
}

// One run, on new nodes, because a process's peak memory never goes down.
function measureMemory(large, small) {
  return stoppingServersAfter(async () => {
    const largeNode = await large.installation.startNode();
    const smallNode = await small.installation.startNode();
    await sleep(3000);
    const largeIdle = largeNode.residentMegabytes();
    const smallIdle = smallNode.residentMegabytes();

    await peakRate(largeNode.tokenRequest("ES256"));
    await peakRate(smallNode.tokenRequest("ES256"));
    const largePeak = largeNode.peakMegabytes();
    const smallPeak = smallNode.peakMegabytes();
    return { largeIdle, smallIdle, largePeak, smallPeak };
  });
}

function printComparison(work, unit, largeSamples, smallSamples, target) {
  printRow(`${work}, ${options.tenants.toLocaleString("en")} tenants`, {
    unit,
    samples: largeSamples,
    baseline: { name: `${SMALL_SIZE.toLocaleString("en")} tenants`, samples: smallSamples },
    target,
  });
}

module.exports = async () => {
  const large = await createFixture("large", options.tenants);
  const small = await createFixture("small", SMALL_SIZE);
  // Otherwise PostgreSQL would write the copies to disk in the middle of a measurement.
  await large.installation.db.query("CHECKPOINT");

  const memory = await repeat(() => measureMemory(large, small));
  const { largeIdle, smallIdle, largePeak, smallPeak } = memory;
  printComparison("Memory when idle", " MB", largeIdle, smallIdle, atMost(40, " MB"));
  printComparison("Memory under token load", " MB", largePeak, smallPeak, atMost(100, " MB"));

  await large.installation.startNode();
  await small.installation.startNode();
  await Promise.all([large, small].map(compactTenantCounts));
  for (const [name, work] of Object.entries(TIMED_WORK)) {
    const times = await repeat(() => medianTimes(work, large, small));
    printComparison(name, " ms", times.large, times.small, ratioBelow(2));
  }
};
