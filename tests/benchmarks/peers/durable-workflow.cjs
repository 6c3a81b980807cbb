// durable-workflow.cjs POSTGRES_URL WARM_UP COUNT CONCURRENCY
//
// Runs COUNT DBOS workflows of five steps, each of which writes one row. WARM_UP workflows run
// first, and are not measured. Prints `{ rate, medianMs }` as JSON.
const { randomUUID } = require("node:crypto");
const fs = require("node:fs");
const { DBOS } = require("@dbos-inc/dbos-sdk");
const pg = require("pg");
const { median } = require("../statistics.cjs");

const STEPS = ["created", "provisioned", "billing", "user", "activated"];

const url = process.argv[2];
const [warmUp, count, concurrency] = process.argv.slice(3).map(Number);
const pool = new pg.Pool({ connectionString: url });

async function writeRow(tenant, step) {
  await pool.query("INSERT INTO steps VALUES ($1, $2) ON CONFLICT DO NOTHING", [tenant, step]);
}

async function countRows() {
  const { rows } = await pool.query("SELECT count(*) FROM steps");
  return Number(rows[0].count);
}

const onboard = DBOS.registerWorkflow(
  async (tenant) => {
    for (const step of STEPS) {
      await DBOS.runStep(() => writeRow(tenant, step), { name: step });
    }
  },
  { name: "onboard" },
);

async function runWorkflows(total) {
  const times = [];
  let started = 0;
  const worker = async () => {
    while (started < total) {
      started++;
      const start = performance.now();
      await onboard(randomUUID());
      times.push(performance.now() - start);
    }
  };

  const start = performance.now();
  await Promise.all(Array.from({ length: concurrency }, worker));
  return { rate: (total * 1000) / (performance.now() - start), medianMs: median(times) };
}

async function main() {
  await pool.query(fs.readFileSync(`${__dirname}/durable-workflow.sql`, "utf8"));
  DBOS.setConfig({ name: "benchmark", systemDatabaseUrl: url, logLevel: "error" });
  await DBOS.launch();
  await runWorkflows(warmUp);

  const rowsBefore = await countRows();
  const result = await runWorkflows(count);
  const written = (await countRows()) - rowsBefore;
  if (written !== count * STEPS.length) throw new Error(`${count} workflows wrote ${written} rows`);
  console.log(JSON.stringify(result));

  await DBOS.shutdown();
  await pool.end();
}

main();
