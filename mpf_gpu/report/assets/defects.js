// The defect list, and the close-ups of the entry that is chosen. It follows viewer.js.
const closeUps = [...document.querySelectorAll("#close-ups canvas")];
const entries = [...document.querySelectorAll("[data-place]")];

function drawCloseUps() {
  const grey = greyScale();
  for (const [axis, stack] of (chosen?.cuts ?? []).entries()) {
    const [canvas, [rows, cols]] = [closeUps[axis], IN_PLANE[axis].map((k) => stack.shape[k])];
    [canvas.width, canvas.height] = [cols, rows];
    canvas.style.width = `${(100 * cols) / Math.max(...chosen.cuts.flatMap((cut) => cut.shape))}%`;
    paint(canvas, (i) => {
      const code = stack.codes[(rows - 1 - Math.floor(i / cols)) * cols + (i % cols)];
      return Array(3).fill(grey(answer.levels[code]));
    });
  }
}

function choose(number) {
  chosen = answer.places[number];
  for (const entry of entries) entry.classList.toggle("chosen", Number(entry.dataset.place) === number);
  chosen.cuts.forEach((stack, axis) => moveTo(axis, stack.first_mm[axis], true));
  const name = number < answer.listed ? `No. ${number + 1}, ${chosen.kind}, ${chosen.verdict}` : chosen.kind;
  const width = Math.max(...chosen.cuts[0].shape) * chosen.cuts[0].step_mm[0];
  byId("chosen").textContent =
    `${name}. Across z, y and x at full resolution, ${Number(width.toPrecision(3))} mm wide.`;
  drawCloseUps();
  drawOverview();
}

// Text sorts by the alphabet. Missing numbers go last, whichever way the rest runs.
function sortBy(heading) {
  const sense = heading.getAttribute("aria-sort") === "descending" ? 1 : -1;
  for (const other of heading.parentElement.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sense > 0 ? "ascending" : "descending");
  const body = byId("defects").tBodies[0];
  const key = (row) => {
    const { dataset, textContent } = row.cells[heading.cellIndex];
    if (!("value" in dataset)) return textContent;
    return Number.isFinite(Number(dataset.value)) ? Number(dataset.value) : sense * Infinity;
  };
  body.append(...[...body.rows].sort((a, b) => sense * ((key(a) > key(b)) - (key(a) < key(b)))));
}

async function startDefects() {
  const codes = await inflate("codes-close-ups");
  let start = 0;
  for (const stack of answer.places.flatMap((place) => place.cuts)) {
    stack.codes = codes.subarray(start, (start += stack.shape.reduce((a, b) => a * b)));
  }
  for (const entry of entries) {
    entry.onclick = () => choose(Number(entry.dataset.place));
    entry.onkeydown = (event) => event.key === "Enter" && entry.click();
  }
  for (const heading of document.querySelectorAll("#defects th")) heading.onclick = () => sortBy(heading);
  redrawWithWindow.push(drawCloseUps);
  if (answer.listed) choose(0);
}
