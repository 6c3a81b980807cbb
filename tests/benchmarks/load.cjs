// Ways to put load on a server, and to report it. Any refused request ends the run.
const fs = require("node:fs");
const http = require("node:http");
const { setTimeout: sleep } = require("node:timers/promises");
const rig = require("./rig.cjs");

const SECONDS = Number(process.env.BENCH_SECONDS ?? 4);
const ROUNDS = 3;
const agent = new http.Agent({ keepAlive: true });

const basic = (id, secret = "bench-secret") => ({ authorization: `Basic ${btoa(`${id}:${secret}`)}` });
const form = (url, fields, headers) => ({
  url,
  headers: { ...headers, "content-type": "application/x-www-form-urlencoded" },
  body: String(new URLSearchParams(fields)),
});
const headerOptions = ({ headers = {} }) => Object.entries(headers).flatMap((pair) => ["-H", pair.join(": ")]);

function send({ url, headers, body }) {
  return new Promise((resolve, reject) => {
    const request = http.request(url, { agent, headers, method: body ? "POST" : "GET" }, (response) => {
      let text = "";
      response.setEncoding("utf8").on("data", (chunk) => (text += chunk));
      response.on("end", () => {
        if (response.statusCode >= 400) reject(new Error(`${url}: ${response.statusCode} ${text}`));
        resolve({ headers: response.headers, text });
      });
    });
    request.on("error", reject).end(body);
  });
}

// Requests a second, from wrk with 32 connections, after a warm-up.
async function peak(request, lua = "") {
  const script = `${rig.folder}/${new URL(request.url).port}.lua`;
  fs.writeFileSync(script, request.body ? `wrk.method, wrk.body = "POST", [[${request.body}]]\n${lua}` : lua);
  const run = (seconds) =>
    rig.output("wrk", ["-t1", "-c32", `-d${seconds}s`, "-s", script, ...headerOptions(request), request.url]);
  await run(1);
  const report = await run(SECONDS);
  if (/Non-2xx|Socket errors/.test(report)) throw new Error(report);
  return Number(/Requests\/sec:\s*([\d.]+)/.exec(report)[1]);
}

// Runs h2load with 32 connections, flat out or at `rate`. Gives the rate reached and the p99.
async function paced(request, rate, protocol = ["--h1"]) {
  const [log, body, seconds] = [`${rig.folder}/times`, `${rig.folder}/body`, 2 * SECONDS];
  fs.rmSync(log, { force: true });
  fs.writeFileSync(body, request.body ?? "");
  const options = [...protocol, ...headerOptions(request), ...(request.body ? ["-d", body] : [])];
  if (rate) options.push("--rps", rate / 32);
  const report = await rig.output("h2load", [...options, "-c32", "-D", seconds, "--log-file", log, request.url]);
  if (!/ 0 failed.* 0 4xx, 0 5xx/s.test(report)) throw new Error(report);
  const times = fs.readFileSync(log, "utf8").trim().split("\n").map((line) => line.split("\t")[2] / 1000);
  if (times.length / seconds < 0.9 * rate) throw new Error(`${request.url} does not keep up with ${rate}/s`);
  return { rate: times.length / seconds, p99: percentile(times, 99) };
}

async function inParallel(count, lanes, work) {
  let next = 0;
  const lane = async () => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: lanes }, lane));
}

// How often a second the `actors` get through `work`, each without a pause.
async function rateOf(actors, work) {
  const began = performance.now();
  let done = 0;
  const lane = async (actor) => {
    for (; performance.now() - began < SECONDS * 1000; done++) await work(actor);
  };
  await Promise.all(actors.map(lane));
  return (done * 1000) / (performance.now() - began);
}

// Starts `work` for each actor on schedule, whether or not the earlier ones have ended.
function atRate(actors, rate, work) {
  return Promise.all(actors.map((actor, n) => sleep((n * 1000) / rate).then(() => work(actor))));
}

// The median of each measure. They take turns, so that a host whose speed drifts favours none.
async function inTurn(measures, rounds = ROUNDS) {
  const figures = measures.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [at, measure] of measures.entries()) figures[at].push(await measure(round));
  }
  return figures.map((all) => percentile(all, 50));
}

// The milliseconds that `work` takes.
async function time(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

function percentile(times, percent) {
  return Float64Array.from(times).sort()[Math.ceil((times.length * percent) / 100) - 1];
}

function row(work, unit, ours, beside, theirs) {
  const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 }) + unit;
  const rest = beside ? `${beside}: ${figure(theirs)} | ${(ours / theirs).toFixed(2)}` : " | ";
  console.log(`| ${work} | ${figure(ours)} | ${rest} |`);
}

module.exports = {
  ...{ SECONDS, atRate, basic, form, inParallel, inTurn, paced, peak, percentile },
  ...{ rateOf, row, send, time },
};
