// The PostgreSQL server that Tenantry and its peers share during a benchmark run.
const pg = require("pg");
const processes = require("./processes.cjs");

// The launcher turns fsync off for tests. A benchmark must pay for its commits.
const SETTINGS = ["fsync=on", "shared_buffers=2GB", "max_wal_size=8GB"];

let port;

function url(database) {
  return `postgres://postgres:postgres@127.0.0.1:${port}/${database}`;
}

async function connect(database) {
  const client = new pg.Client(url(database));
  // Without a listener, stopping the server would crash this process through its idle connections.
  client.on("error", () => {});
  await client.connect();
  return client;
}

// Returns the new database's URL.
async function createDatabase(name) {
  const client = await connect("postgres");
  await client.query(`CREATE DATABASE ${name}`);
  await client.end();
  return url(name);
}

async function isReady() {
  try {
    const client = await connect("postgres");
    await client.end();
    return true;
  } catch {
    return false;
  }
}

async function start() {
  port = await processes.freePort();
  const launcher = `${__dirname}/../peers/postgres`;
  const dataFolder = `${processes.folder}/postgres`;
  const settings = SETTINGS.flatMap((setting) => ["-c", setting]);
  await processes.startServer(port, [launcher, port, dataFolder, ...settings]);
  await processes.waitUntil("PostgreSQL", isReady);
}

module.exports = { connect, createDatabase, start, url };
