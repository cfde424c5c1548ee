// The figures and messages at the top of the live page.

import { byId } from "../../report/page/dom.js";

function withCommas(count) {
  return count.toLocaleString("en");
}

function asPercent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

function moreLabels(count) {
  const noun = count === 1 ? "label" : "labels";
  return `about ${withCommas(count)} more ${noun}`;
}

/** Show what has gone wrong. An empty message hides the last one. */
export function showProblem(message) {
  byId("problem").textContent = message;
  byId("problem").hidden = !message;
}

/** Show the status that the server sends with each answer. */
export function showStatus(status) {
  byId("labelled").textContent = withCommas(status.labelled);
  byId("found").textContent = withCommas(status.mistakes);
  showHitRate(status.recent);
  showAccuracy(status);
  showCoverage(status.estimate ?? {});
  showNote("verdict", status.verdict);
  showMargin(status.estimate ?? {});
  showChangedRows(status.changed);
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

function showAccuracy({ estimate, estimate_withheld: whyWithheld, labelled }) {
  if (whyWithheld) {
    byId("accuracy").textContent = "–";
    byId("interval").textContent = "accuracy, not yet known";
  } else {
    const [low, high] = estimate.accuracy_interval;
    byId("accuracy").textContent = asPercent(estimate.accuracy);
    byId("interval").textContent = `accuracy, ${asPercent(low)} to ${asPercent(high)}`;
  }
  byId("withheld").textContent = whyWithheld ?? "";
  byId("withheld").hidden = !whyWithheld || labelled === 0;
}

/** Show a line of the header, or hide it if it has no text. */
function showNote(id, text) {
  byId(id).textContent = text ?? "";
  byId(id).hidden = !text;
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
    sentences.push(`Skipped random rows, which widen it: ${withCommas(estimate.draws_skipped)}.`);
  }
  if (estimate.rows_maybe_learnt) {
    const count = withCommas(estimate.rows_maybe_learnt);
    sentences.push(`Right rows that the model may have learnt, which prove nothing: ${count}.`);
  }
  showNote("coverage", sentences.join(" "));
}

/** Show the progress toward `--margin`, or else how many labels a margin of 3 points would take. */
function showMargin(estimate) {
  const hasMargin = estimate.margin !== undefined;
  const hasForecast = estimate.labels_for_3_points !== undefined;
  byId("margin").hidden = !hasMargin && !hasForecast;
  byId("margin-progress").hidden = !hasMargin;
  if (hasMargin) {
    showProgressToMargin(estimate);
  } else if (hasForecast) {
    const cost = moreLabels(estimate.labels_for_3_points);
    byId("margin-note").textContent = `For ±3 points, restart with --margin 3, which takes ${cost}.`;
  }
}

function showProgressToMargin({ margin, sample, labels_needed: needed }) {
  if (needed) {
    const goal = `To know the accuracy to ±${margin} points: ${moreLabels(needed)}.`;
    byId("margin-note").textContent = `${goal} Until then, every row is drawn at random.`;
    byId("margin-progress").value = sample / (sample + needed);
  } else {
    const result = `The accuracy is known to ±${margin} points.`;
    byId("margin-note").textContent = `${result} From here on, the likeliest mistakes come first.`;
    byId("margin-progress").value = 1;
  }
}

function showChangedRows(count) {
  byId("changed").textContent =
    `Rows left out because they have changed or gone since the run: ${withCommas(count)}. ` +
    "Rank the pool again to label them.";
  byId("changed").hidden = count === 0;
}
