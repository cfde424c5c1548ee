// The text of labels.csv, which `--labels` reads.

const LOOKS_LIKE_FORMULA = /^'*[=+\-@\t\r]/;

/** Quote a cell. What a spreadsheet would run gets an apostrophe in front, which distgini takes off again. */
function quote(text) {
  const harmless = LOOKS_LIKE_FORMULA.test(text) ? `'${text}` : text;
  return `"${harmless.replaceAll('"', '""')}"`;
}

/** Return a line for each `{ row, label }`, under a header. `describe` turns a label into text. */
export function labelsCsv(labels, describe) {
  const hasDigests = labels.some(({ row }) => row.digest);
  const lines = [hasDigests ? "id,label,distgini_digest" : "id,label"];
  for (const { row, label } of labels) {
    const cells = [row.id, describe(label)];
    if (hasDigests) {
      cells.push(row.digest);
    }
    lines.push(cells.map(quote).join(","));
  }
  return lines.map((line) => `${line}\r\n`).join("");
}
