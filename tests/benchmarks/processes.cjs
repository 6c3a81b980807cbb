// The processes of a benchmark run, and what they share: a folder and PostgreSQL.
const { execFile, spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const net = require("node:net");
const { tmpdir } = require("node:os");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");
const pg = require("pg");

const folder = fs.mkdtempSync(`${tmpdir()}/tenantry-`);
fs.chmodSync(folder, 0o755);
const children = [];
let lastPort = 7000 + (process.pid % 20) * 100;
const newPort = () => ++lastPort;
const databasePort = newPort();
const databaseUrl = (name) => `postgres://postgres:postgres@127.0.0.1:${databasePort}/${name}`;

async function output(program, args, options) {
  return (await promisify(execFile)(program, args.map(String), options)).stdout;
}

async function until(what, look, pause = 20, seconds = 60) {
  for (const began = Date.now(); !(await look().catch(() => false)); await sleep(pause)) {
    if (Date.now() - began > seconds * 1000) throw new Error(`gave up waiting for ${what}`);
  }
}

// Resolves once `port` takes connections.
async function start(port, [program, ...args], options) {
  const log = `${folder}/${port}.log`;
  const to = fs.openSync(log, "a");
  const child = spawn(program, args.map(String), { stdio: ["ignore", to, to], ...options });
  children.push(child);
  await until(program, async () => {
    const socket = net.connect(port, "127.0.0.1");
    return child.exitCode !== null || (await once(socket, "connect").finally(() => socket.destroy()));
  });
  if (child.exitCode !== null) throw new Error(`${program} ended: ${fs.readFileSync(log)}`);
  return child;
}

async function stopAll(keep) {
  for (const child of children.splice(keep).reverse()) {
    if (child.kill("SIGINT")) await once(child, "exit");
  }
}

async function end(code) {
  await stopAll(0);
  fs.rmSync(folder, { recursive: true, force: true });
  process.exit(code);
}

async function connect(name) {
  const client = new pg.Client(databaseUrl(name));
  client.on("error", () => {});
  await client.connect();
  return client;
}

async function newDatabase(name) {
  const server = await connect("postgres");
  await server.query(`CREATE DATABASE ${name}`);
  await server.end();
  return databaseUrl(name);
}

async function startShared() {
  const launcher = `${__dirname}/../peers/postgres`;
  const settings = ["-c", "fsync=on", "-c", "shared_buffers=2GB", "-c", "max_wal_size=8GB"];
  await start(databasePort, [launcher, databasePort, `${folder}/postgres`, ...settings]);
  await until("PostgreSQL", () => connect("postgres").then((client) => client.end().then(() => true)));
}

module.exports = {
  ...{ children, connect, databaseUrl, end, folder, newDatabase, newPort, output },
  ...{ start, startShared, stopAll, until },
};
