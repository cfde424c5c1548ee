// The figures at the top of the live page, and the notes on them.

import { byId, counted, showText } from "../../report/page/dom.js";

function withCommas(count) {
  return count.toLocaleString("en");
}

function asPercent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

function asRange([low, high]) {
  return `${asPercent(low)} to ${asPercent(high)}`;
}

/** Show the status that the server sends with each answer. */
export function showStatus(status, accuracyName) {
  byId("labelled").textContent = withCommas(status.labelled);
  byId("found").textContent = withCommas(status.mistakes);
  showHitRate(status.recent);
  showAccuracy(status, accuracyName);
  if (status.region_rates) {
    showRegionRates(status.region_rates);
  }
  showCoverage(status.estimate ?? {});
  showText(byId("verdict"), status.verdict);
  showMargin(status);
  showChangedRows(status.changed);
  byId("inexact").hidden = !status.needs_exact_rows;
}

function showHitRate(recent) {
  if (recent) {
    byId("recent").textContent = `${Math.round(100 * recent.rate)}%`;
    byId("recent-note").textContent = `were mistakes, of the last ${recent.of}`;
  } else {
    byId("recent").textContent = "–";
    byId("recent-note").textContent = "recent hit rate";
  }
}

/** Show the accuracy as one figure only once its interval is narrow enough for that to mean something. */
function showAccuracy(status, name) {
  const { estimate, estimate_withheld: whyWithheld, has_headline: hasHeadline, labelled } = status;
  byId("accuracy").textContent = hasHeadline ? asPercent(estimate.accuracy) : "–";
  byId("interval").textContent =
    `${name}, ${hasHeadline ? asRange(estimate.accuracy_interval) : "not yet known"}`;
  let why = whyWithheld;
  if (!hasHeadline && !whyWithheld) {
    const range = asRange(estimate.accuracy_interval);
    why = `By ${counted(estimate.sample, "random row")}, the accuracy may be anything from ${range}.`;
  }
  showText(byId("withheld"), labelled > 0 ? why : "");
}

/** Show the precision and the recall of boxes or spans, and what would make them known. */
function showRegionRates(rates) {
  for (const name of ["precision", "recall"]) {
    byId(name).textContent = rates[name].text;
    byId(`${name}-note`).textContent = rates[name].note;
  }
  const where = rates.ids_to_correct.length > 0 ? " Review lists them as “Called wrong, not corrected”." : "";
  showText(byId("advice"), rates.advice && rates.advice + where);
}

/** Say which rows the accuracy leaves out, and what widens its interval. */
function showCoverage(estimate) {
  const { rows, batches_left_out: leftOut = [] } = estimate;
  const sentences = [];
  if (leftOut.length) {
    const all = leftOut.reduce((sum, batch) => sum + batch.rows, rows);
    sentences.push(`The accuracy covers ${withCommas(rows)} of ${withCommas(all)} rows so far.`);
  }
  if (estimate.draws_skipped) {
    sentences.push(
      `Random rows without a label, which widen the interval: ${withCommas(estimate.draws_skipped)}.`,
    );
  }
  if (estimate.rows_maybe_learnt) {
    const count = withCommas(estimate.rows_maybe_learnt);
    sentences.push(`Right rows that the model may have learnt, which prove nothing: ${count}.`);
  }
  showText(byId("coverage"), sentences.join(" "));
}

/** Show the progress toward `--margin`, or else how many labels a margin of 3 points would take. */
function showMargin({ estimate, margin_outcome: outcome }) {
  const { margin, sample, labels_needed: needed, labels_for_3_points: neededFor3 } = estimate ?? {};
  byId("margin").hidden = !margin && !neededFor3;
  byId("margin-progress").hidden = !margin;
  if (outcome) {
    byId("margin-note").textContent = describeOutcome(margin, outcome);
    byId("margin-progress").value = 1;
  } else if (margin) {
    byId("margin-note").textContent = describeGoal(estimate);
    byId("margin-progress").value = sample / (sample + needed);
  } else if (neededFor3) {
    const cost = counted(neededFor3, "more label");
    byId("margin-note").textContent = `For ±3 points, restart with --margin 3, which takes about ${cost}.`;
  }
}

function describeGoal({ margin, labels_needed: needed, draws_skipped: nSkipped }) {
  const goal = `To know the accuracy to ±${margin} points: about ${counted(needed, "more label")}.`;
  const caveat = nSkipped ? " Random rows without a label make that rough, and may put it out of reach." : "";
  return `${goal} Until then, every row is drawn at random.${caveat}`;
}

/** Say what the draws reached as an interval, since that need not be centred on the figure. */
function describeOutcome(margin, { sample, interval, is_reached: isReached }) {
  const width = (100 * (interval[1] - interval[0])).toFixed(1);
  const found = `${counted(sample, "random row")} gave ${asRange(interval)}, an interval ${width} points wide.`;
  const outcome = isReached
    ? `The margin of ±${margin} points is reached: ${found}`
    : `The margin of ±${margin} points is out of reach: ${found} More would hardly narrow it, since too many ` +
      "rows prove nothing. Labels for those marked “cannot tell” would help; they are under Review.";
  return `${outcome} From here on, the likeliest mistakes come first.`;
}

function showChangedRows(count) {
  byId("changed").textContent =
    `Rows left out because they have changed or gone since the run: ${withCommas(count)}. ` +
    "Rank the pool again to label them.";
  byId("changed").hidden = count === 0;
}
