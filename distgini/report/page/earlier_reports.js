// Which of the earlier reports in this browser were of the same rows, and so share their labels with this one.
//
// A report is `{ store, folder, sample }`. `store` stands for the pool's paths, and `folder` for the run's
// folder, each with the classes. Where rows have digests, those keep a label from other content, and `sample`
// is null. Saved outputs have none, so the same id may be another row. Their `sample` is a list of the first
// rows, each as `[id, prediction, confidence]`. Two models of the same rows are far more alike than by chance.

const REGISTER = "distgini:reports"; // the item that lists the reports in which anything was labelled
// A measure of likeness is 0 by chance and at most 1. It must be this high, and this many standard errors.
const LEAST_LIKENESS = 0.3;
const STANDARD_ERRORS = 3;

function mean(values) {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

/** Return Cohen's kappa of two lists of predictions, or NaN if they are all the same. */
function kappa(ones, others) {
  const agreement = mean(ones.map((one, index) => Number(one === others[index])));
  const chance = mean(ones.map((one) => mean(others.map((other) => Number(one === other)))));
  return (agreement - chance) / (1 - chance);
}

/** Return Pearson's correlation of two lists of numbers, or NaN if either does not vary. */
function correlation(ones, others) {
  const covariance = (xs, ys) => mean(xs.map((x, index) => x * ys[index])) - mean(xs) * mean(ys);
  return covariance(ones, others) / Math.sqrt(covariance(ones, ones) * covariance(others, others));
}

/** Return whether two samples seem to be of the same rows, by the ids that they share. */
export function seemToBeTheSameRows(sample, otherSample) {
  const othersById = new Map(otherSample.map((row) => [row[0], row]));
  const ones = sample.filter(([id]) => othersById.has(id));
  const others = ones.map(([id]) => othersById.get(id));
  if (JSON.stringify(ones) === JSON.stringify(others)) {
    return true; // also without a shared id, as there is no sign then that an id is used for two rows
  }
  const column = (index) => [ones, others].map((rows) => rows.map((row) => row[index]));
  const least = Math.max(LEAST_LIKENESS, STANDARD_ERRORS / Math.sqrt(ones.length));
  return kappa(...column(1)) > least || correlation(...column(2)) > least;
}

function isSame(report, other) {
  return report.store === other.store && JSON.stringify(report.sample) === JSON.stringify(other.sample);
}

export class EarlierReports {
  /** The name of the item of localStorage that holds this report's labels. */
  itemName;

  /** Whether an earlier report with other outputs keeps its labels in that item too. */
  isShared;

  /** The item that it would be if the rows were judged the other way, or undefined if nothing is in doubt. */
  otherItemName;

  #openLocalStorage;
  #report;

  /** `version` is a name that differs between any two reports whose samples differ. */
  constructor(openLocalStorage, { store, folder, sample, version }) {
    this.#openLocalStorage = openLocalStorage;
    this.#report = { store, folder, sample };
    const ownItemName = `${store}:${version}`;

    const related = this.#read().filter((other) => other.store === store || other.folder === folder);
    const itself = related.find((other) => isSame(this.#report, other));
    const others = related.filter((other) => other !== itself).reverse(); // the latest first
    this.itemName = itself?.itemName ?? this.#guessItemName(others, ownItemName);

    const earlier = itself ? others.slice(others.length - related.indexOf(itself)) : others;
    this.isShared = earlier.some((other) => other.itemName === this.itemName);
    if (sample) {
      this.otherItemName = this.isShared ? ownItemName : earlier[0]?.itemName;
    }
  }

  #guessItemName(others, ownItemName) {
    const { store, sample } = this.#report;
    // Earlier releases named the item after the pool, and did not list their reports.
    const isPoolListed = others.some((other) => other.store === store);
    if (!isPoolListed && this.#get(store) !== null) {
      return store;
    }
    const alike = others.find((other) =>
      sample && other.sample ? seemToBeTheSameRows(sample, other.sample) : sample === other.sample,
    );
    return alike?.itemName ?? (isPoolListed ? ownItemName : store);
  }

  /** Record that this report keeps its labels in an item. */
  remember(itemName) {
    const reports = this.#read();
    const itself = reports.find((other) => isSame(this.#report, other));
    if (itself?.itemName === itemName) {
      return;
    }
    const listed = [...reports.filter((other) => other !== itself), { ...this.#report, itemName }];
    try {
      this.#openLocalStorage().setItem(REGISTER, JSON.stringify(listed));
    } catch {
      // The labels are refused too then, which the page shows.
    }
  }

  #get(name) {
    try {
      return this.#openLocalStorage().getItem(name);
    } catch {
      return null;
    }
  }

  #read() {
    try {
      return JSON.parse(this.#get(REGISTER) ?? "[]").filter((report) => report.itemName);
    } catch {
      return [];
    }
  }
}
