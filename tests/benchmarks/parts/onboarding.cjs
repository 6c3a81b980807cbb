// Compares whole onboardings with a five-step DBOS workflow on the same PostgreSQL server.
//
// The tier is pooled and billing is manual, so no driver runs and Stripe is not called. Tenantry's
// steps then share one commit, whereas DBOS commits after each step.
const { Installation } = require("../installation.cjs");
const { amount } = require("../options.cjs");
const postgres = require("../postgres.cjs");
const processes = require("../processes.cjs");
const { printRow, ratioAtLeast, ratioBelow, repeat } = require("../report.cjs");
const { median } = require("../statistics.cjs");

const WARM_UP = amount(200);

// Returns `{ rate, medianMs }`.
async function runDbos(databaseUrl, { count, concurrency }) {
  const script = `${__dirname}/../peers/durable-workflow.cjs`;
  const args = [script, databaseUrl, WARM_UP, count, concurrency];
  return JSON.parse(await processes.run("node", args));
}

async function medianOnboardingMs(installation, count) {
  await installation.renewApiToken();
  const times = [];
  while (times.length < count) times.push(await installation.timeOneOnboarding());
  return median(times);
}

module.exports = async () => {
  const installation = await Installation.create("onboarding");
  const dbosUrl = await postgres.createDatabase("dbos");
  await installation.startNode();
  await installation.onboardingRate(WARM_UP);

  const rates = await repeat(async () => ({
    tenantry: await installation.onboardingRate(amount(1500)),
    dbos: (await runDbos(dbosUrl, { count: amount(700), concurrency: 32 })).rate,
  }));
  printRow("Pooled onboardings", {
    unit: "/s",
    samples: rates.tenantry,
    baseline: { name: "DBOS", samples: rates.dbos },
    target: ratioAtLeast(2),
  });

  const times = await repeat(async () => ({
    tenantry: await medianOnboardingMs(installation, amount(100)),
    dbos: (await runDbos(dbosUrl, { count: amount(100), concurrency: 1 })).medianMs,
  }));
  printRow("One onboarding alone", {
    unit: " ms",
    samples: times.tenantry,
    baseline: { name: "DBOS", samples: times.dbos },
    target: ratioBelow(1),
  });
};
