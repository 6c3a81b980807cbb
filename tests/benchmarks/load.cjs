// Puts load on a server with wrk, h2load or this process. A wrong response ends the benchmark.
//
// wrk and h2load take a request as in http.cjs, with these extra fields:
//
//   bodies   for wrk, instead of `body`: several bodies, which are sent in rotation
//   expect   `status` and, optionally, `text` that the body of a right response contains. Set
//            `rejectsWith200` if the endpoint can reject a token with the status 200.
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const options = require("./options.cjs");
const processes = require("./processes.cjs");
const { percentile } = require("./statistics.cjs");

const CONNECTIONS = 32;
const WARM_UP_SECONDS = 1;

// Where the rotation of each request with several bodies has stopped. The next run continues from
// there. If it started again, its first tokens would be in the server's cache from the warm-up.
const nextBody = new WeakMap();

let fileCount = 0;

function temporaryFile(contents) {
  const path = `${processes.folder}/load-${++fileCount}`;
  fs.writeFileSync(path, contents);
  return path;
}

function headerArguments({ headers = {} }) {
  return Object.entries(headers).flatMap(([name, value]) => ["-H", `${name}: ${value}`]);
}

// Runs wrk once, and returns the requests a second.
async function runWrk(request, { seconds, checksResponses }) {
  const env = { PATH: process.env.PATH };
  const bodies = request.bodies ?? (request.body ? [request.body] : []);
  const firstBody = nextBody.get(request) ?? 0;
  if (bodies.length > 0) {
    env.BODIES_FILE = temporaryFile(bodies.join("\n"));
    env.FIRST_BODY = firstBody;
  }
  if (checksResponses) {
    env.EXPECT_STATUS = request.expect.status;
    env.EXPECT_TEXT = request.expect.text;
  }

  const args = ["--threads", 1, "--connections", CONNECTIONS, "--duration", seconds];
  args.push("--script", `${__dirname}/wrk/requests.lua`, ...headerArguments(request), request.url);
  const output = await processes.run("wrk", args, { env });
  if (env.BODIES_FILE) fs.rmSync(env.BODIES_FILE);

  // wrk carries on if its script fails to load, so a missing result is an error too.
  const result = /^result (\d+) (\d+) (.*)/m.exec(output);
  if (!result || /Non-2xx|Socket errors/.test(output)) throw new Error(output);
  const [, sent, wrong, example] = result;
  if (Number(wrong) > 0) {
    throw new Error(`${request.url} gave ${wrong} wrong responses, such as: ${example}`);
  }
  nextBody.set(request, firstBody + Number(sent));

  const rate = Number(/Requests\/sec:\s*([\d.]+)/.exec(output)[1]);
  if (rate === 0) throw new Error(`${request.url} gave no responses:\n${output}`);
  return rate;
}

// The highest rate, in requests a second, at which the server answers `request`.
//
// wrk itself notices every 4xx and 5xx status. Checking more than that slows wrk down, which would
// hide some of the difference between two fast servers. So the warm-up always checks each response,
// and the measured run does so if a rejection has the status 200.
async function peakRate(request) {
  await runWrk(request, { seconds: WARM_UP_SECONDS, checksResponses: true });
  const checksResponses = request.expect.rejectsWith200 === true;
  return runWrk(request, { seconds: options.seconds, checksResponses });
}

// h2load does not show the bodies, but it adds up their lengths. All right responses to a request
// have one length, and a rejection is shorter, so a total that is too low reveals a rejection.
function requireFullBodies(request, output, responseCount) {
  const total = Number(/\((\d+)\) data/.exec(output)[1]);
  const expected = responseCount * request.expect.bodyLength;
  // This form also fails if `bodyLength` is missing.
  if (!(total >= expected)) {
    throw new Error(`${request.url} gave wrong responses: ${total} bytes, instead of ${expected}`);
  }
}

// Runs h2load at `rate` requests a second, or as fast as it can if there is no rate. Returns the
// rate that it reached and the p99 latency in milliseconds.
//
// With `rejectsWith200`, `request.expect` must also have the `bodyLength` of a right response.
async function runH2load(request, { rate, http2 = false }) {
  // A p99 needs more requests than a rate does.
  const seconds = 2 * options.seconds;
  const logFile = temporaryFile("");
  const args = ["--clients", CONNECTIONS, "--duration", seconds, "--log-file", logFile];
  args.push(...headerArguments(request));
  if (!http2) args.push("--h1");
  if (request.body) args.push("--data", temporaryFile(request.body));
  if (rate) args.push("--rps", rate / CONNECTIONS);

  const output = await processes.run("h2load", [...args, request.url]);
  if (!/ 0 failed, 0 errored/.test(output)) throw new Error(output);

  // Each line of the log has a request's start time, its status, and its duration in microseconds.
  const latencies = [];
  for (const line of fs.readFileSync(logFile, "utf8").trim().split("\n")) {
    const [, status, microseconds] = line.split("\t").map(Number);
    if (status !== request.expect.status) {
      throw new Error(`${request.url} gave a response with the status ${status}`);
    }
    latencies.push(microseconds / 1000);
  }
  fs.rmSync(logFile);
  if (request.expect.rejectsWith200) requireFullBodies(request, output, latencies.length);

  const reached = latencies.length / seconds;
  if (rate && reached < 0.9 * rate && !options.isSmokeTest) {
    throw new Error(`${request.url} does not keep up with ${rate} requests a second`);
  }
  return { rate: reached, p99: percentile(latencies, 99) };
}

// Calls `work` with each number below `count`, with at most `concurrency` calls at a time.
async function inParallel(count, concurrency, work) {
  let next = 0;
  const worker = async () => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: concurrency }, worker));
}

// Has every user repeat `work` without a pause. Returns how often it completed each second.
async function closedLoopRate(users, work) {
  const start = performance.now();
  const end = start + options.seconds * 1000;
  let completed = 0;
  const repeatFor = async (user) => {
    while (performance.now() < end) {
      await work(user);
      completed++;
    }
  };
  await Promise.all(users.map(repeatFor));
  return (completed * 1000) / (performance.now() - start);
}

// Starts `work` once for each user, `rate` times a second, without waiting for earlier calls.
// Returns the results.
function atFixedRate(users, rate, work) {
  const startOnSchedule = async (user, index) => {
    await sleep((index * 1000) / rate);
    return work(user);
  };
  return Promise.all(users.map(startOnSchedule));
}

async function elapsedMs(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

module.exports = { atFixedRate, closedLoopRate, elapsedMs, inParallel, peakRate, runH2load };
