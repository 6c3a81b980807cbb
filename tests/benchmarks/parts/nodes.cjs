// Measures what a second node adds. Each node is pinned to one core; PostgreSQL and the load
// generator run on any.
const { Installation } = require("../installation.cjs");
const { peakRate } = require("../load.cjs");
const { amount } = require("../options.cjs");
const { stoppingServersAfter } = require("../processes.cjs");
const { printRow, repeat } = require("../report.cjs");

// The total rate, with all nodes under load at the same time.
async function tokenRate(installation) {
  const nodes = installation.runningNodes();
  const rates = await Promise.all(nodes.map((node) => peakRate(node.tokenRequest("RS256"))));
  return rates.reduce((total, rate) => total + rate);
}

async function onboardingRate(installation) {
  // The first call is a warm-up.
  await installation.onboardingRate(amount(200));
  return installation.onboardingRate(amount(1500));
}

module.exports = async () => {
  const installation = await Installation.create("nodes");
  await installation.startNode({ core: 0 });

  const samples = await repeat(async () => {
    const tokensOnOne = await tokenRate(installation);
    const onboardingsOnOne = await onboardingRate(installation);
    return stoppingServersAfter(async () => {
      await installation.startNode({ core: 1 });
      const tokensOnTwo = await tokenRate(installation);
      const onboardingsOnTwo = await onboardingRate(installation);
      return { tokensOnOne, onboardingsOnOne, tokensOnTwo, onboardingsOnTwo };
    });
  });

  printRow("RS256 tokens, two nodes", {
    unit: "/s",
    samples: samples.tokensOnTwo,
    baseline: { name: "One node", samples: samples.tokensOnOne },
  });
  printRow("Onboardings, two nodes", {
    unit: "/s",
    samples: samples.onboardingsOnTwo,
    baseline: { name: "One node", samples: samples.onboardingsOnOne },
  });
};
