// Starts and stops the programs of a benchmark run. Their files go into one temporary folder.
const { execFile, spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const net = require("node:net");
const { tmpdir } = require("node:os");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");

const folder = fs.mkdtempSync(`${tmpdir()}/tenantry-`);
// PostgreSQL and nginx may run as other users.
fs.chmodSync(folder, 0o755);

// The servers that are running, oldest first.
const servers = [];

// These ports are below the kernel's ephemeral range, so no outgoing connection can take one. The
// process id makes it unlikely that two runs on one machine try the same ones.
let lastPort = 7000 + (process.pid % 20) * 100;

function isFree(port) {
  return new Promise((resolve) => {
    const listener = net.createServer();
    listener.once("error", () => resolve(false));
    listener.listen(port, "127.0.0.1", () => listener.close(() => resolve(true)));
  });
}

async function freePort() {
  for (;;) {
    const port = ++lastPort;
    if (await isFree(port)) return port;
  }
}

// Runs a program to its end and returns its standard output. Throws if the program fails.
async function run(program, args, options) {
  const { stdout } = await promisify(execFile)(program, args.map(String), options);
  return stdout;
}

// Calls `condition` until it returns true. An error from it ends the benchmark.
async function waitUntil(what, condition, { intervalMs = 20, timeoutSeconds = 60 } = {}) {
  const deadline = Date.now() + timeoutSeconds * 1000;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(intervalMs);
  }
}

async function acceptsConnections(port) {
  const socket = net.connect(port, "127.0.0.1");
  try {
    await once(socket, "connect");
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}

// Starts a server, and returns its process once `port` accepts connections.
async function startServer(port, [program, ...args], options) {
  const logPath = `${folder}/${port}.log`;
  const log = fs.openSync(logPath, "a");
  const server = spawn(program, args.map(String), { stdio: ["ignore", log, log], ...options });
  servers.push(server);

  await waitUntil(program, () => {
    if (server.exitCode !== null) throw new Error(`${program} exited: ${fs.readFileSync(logPath)}`);
    return acceptsConnections(port);
  });
  return server;
}

// Stops all but the oldest `count` servers, newest first.
async function stopAllBut(count) {
  for (const server of servers.splice(count).reverse()) {
    const wasRunning = server.kill("SIGINT");
    if (wasRunning) await once(server, "exit");
  }
}

// Runs `work`, and then stops every server that it has started.
async function stoppingServersAfter(work) {
  const runningBefore = servers.length;
  try {
    return await work();
  } finally {
    await stopAllBut(runningBefore);
  }
}

async function cleanUpAndExit(code) {
  await stopAllBut(0);
  fs.rmSync(folder, { recursive: true, force: true });
  process.exit(code);
}

module.exports = {
  cleanUpAndExit,
  folder,
  freePort,
  run,
  startServer,
  stoppingServersAfter,
  waitUntil,
};
