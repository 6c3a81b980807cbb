// Runs the chosen parts, each on its own installation. Start it with the script `run`.
const options = require("./options.cjs");
const postgres = require("./postgres.cjs");
const processes = require("./processes.cjs");
const { printHeader } = require("./report.cjs");

async function main() {
  printHeader();
  await postgres.start();
  for (const part of options.parts) {
    const runPart = require(`./parts/${part}.cjs`);
    await processes.stoppingServersAfter(runPart);
  }
}

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => processes.cleanUpAndExit(1));
}
main().then(
  () => processes.cleanUpAndExit(0),
  (error) => {
    console.error(error);
    processes.cleanUpAndExit(1);
  },
);
