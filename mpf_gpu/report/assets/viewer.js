// Axes are numbered as the volume is indexed: 0 is z, 1 is y and 2 is x.
const NAMES = "zyx";
const IN_PLANE = [[1, 2], [0, 2], [0, 1]]; // Across each axis: the axis upwards, and to the right.
const RAMPS = {
  weight: [[40, 30, 100], [50, 105, 160], [40, 165, 140], [150, 210, 80], [253, 231, 60]],
  confidence: [[200, 30, 45], [240, 130, 50], [250, 215, 130], [175, 210, 225], [70, 135, 195]],
  limit: [[40, 80, 160], [90, 170, 200], [235, 235, 170], [240, 130, 50], [200, 30, 45]],
  miss: [[30, 90, 180], [255, 255, 255], [190, 30, 40]],
};

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const data = JSON.parse(byId("data").textContent);
const answer = JSON.parse(byId("answer-data").textContent);
Object.assign(data.layers, answer.layers);
const fractions = data.levels.map((_, code) => code / 255);
const sliders = [...NAMES].map((name) => byId(`slice-${name}`));
const [black, white] = [byId("window-black"), byId("window-white")];
const canvases = [...document.querySelectorAll("canvas[data-layer]")];
const cuts = [new Map(), new Map(), new Map()]; // Across each axis, each layer's current slice.
const cutMm = [0, 0, 0];
const redrawWithWindow = [];
let chosen; // One of answer.places.

async function inflate(id) {
  const text = atob(byId(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// A large volume has a stack of its own for each axis. The fused one sets the pictures' pixels.
const stackOf = (layer, axis) => data.layers[layer][axis] ?? data.layers[layer][0];
const frameOf = (axis) => stackOf("fused", axis);
const mmAt = (stack, axis, index) => stack.first_mm[axis] + index * stack.step_mm[axis];
const indexAt = (stack, axis, mm) =>
  clamp((mm - stack.first_mm[axis]) / stack.step_mm[axis], 0, stack.shape[axis] - 1);
const extentMm = (stack, axis) => stack.shape[axis] * stack.step_mm[axis];

// For each pixel of `frame` along an axis: the offsets of two samples of `stack`, and their blend.
function taps(stack, frame, axis, stride, nearest) {
  return Array.from({ length: frame.shape[axis] }, (_, pixel) => {
    const exact = indexAt(stack, axis, mmAt(frame, axis, pixel));
    const at = nearest ? Math.round(exact) : exact;
    return [Math.floor(at) * stride, Math.ceil(at) * stride, at % 1];
  });
}

// Whether the current slice goes through the chosen defect.
const cutsChosen = (axis) => chosen?.cuts[axis].first_mm[axis] === cutMm[axis];

// A large volume's stacks may lack a defect's slice, so its close-up takes their place around it.
function pasteCloseUp(values, axis) {
  const [stack, frame, [up, right]] = [chosen.cuts[axis], frameOf(axis), IN_PLANE[axis]];
  const samples = (k) => Array.from({ length: frame.shape[k] }, (_, pixel) =>
    Math.round((mmAt(frame, k, pixel) - stack.first_mm[k]) / stack.step_mm[k]));
  const [rows, cols] = [samples(up).reverse(), samples(right)];
  rows.forEach((row, r) => {
    if (row < 0 || row >= stack.shape[up]) return;
    cols.forEach((col, c) => {
      if (col < 0 || col >= stack.shape[right]) return;
      values[r * cols.length + c] = answer.levels[stack.codes[row * stack.shape[right] + col]];
    });
  });
}

// A layer's values in the current slice, from the top left of the picture.
function cut(layer, axis) {
  if (cuts[axis].has(layer)) return cuts[axis].get(layer);
  const [stack, frame, [up, right]] = [stackOf(layer, axis), frameOf(axis), IN_PLANE[axis]];
  const levels = /^(fused|pose)/.test(layer) ? data.levels : fractions;
  const strides = [stack.shape[1] * stack.shape[2], stack.shape[2], 1];
  const start = Math.round(indexAt(stack, axis, cutMm[axis])) * strides[axis];
  const rows = taps(stack, frame, up, strides[up], layer === "limit").reverse();
  const cols = taps(stack, frame, right, strides[right], layer === "limit");
  const at = (offset) => levels[stack.codes[start + offset]];
  const values = new Float32Array(rows.length * cols.length);
  let i = 0;
  for (const [r0, r1, r] of rows) {
    for (const [c0, c1, c] of cols) {
      values[i++] =
        (1 - r) * ((1 - c) * at(r0 + c0) + c * at(r0 + c1)) +
        r * ((1 - c) * at(r1 + c0) + c * at(r1 + c1));
    }
  }
  if (layer === "fused" && cutsChosen(axis)) pasteCloseUp(values, axis);
  cuts[axis].set(layer, values);
  return values;
}

// A function from an attenuation to its grey, in the current window.
function greyScale() {
  const [low, high] = [data.levels[black.value], data.levels[white.value]];
  return (value) => clamp((255 * (value - low)) / (high - low), 0, 255);
}

// A function from a pixel's number to its red, green and blue.
function colouring({ dataset: { kind, layer, axis }, width }) {
  const [values, grey] = [cut(layer, axis), greyScale()];
  if (kind === "overlay") {
    const first = cut("pose0", axis);
    return (i) => [grey(first[i]), grey(values[i]), grey(first[i])];
  }
  if (kind in RAMPS) {
    const [stops, fused] = [RAMPS[kind], cut("fused", axis)];
    return (i) => {
      if (kind === "limit" && !values[i]) return Array(3).fill(60 * clamp(fused[i] / data.matrix, 0, 3));
      const at = clamp(values[i], 0, 1) * (stops.length - 1);
      const [from, to] = [stops[Math.floor(at)], stops[Math.ceil(at)]];
      const light = clamp(0.3 + fused[i] / data.matrix, 0.3, 1);
      return from.map((channel, k) => light * (channel + (at % 1) * (to[k] - channel)));
    };
  }
  const unseen = kind === "fused" && byId("hatch")?.checked && cut("unseen", axis);
  const period = Math.max(4, Math.round(width / 40));
  return (i) => {
    const level = grey(values[i]);
    const hatched = unseen && unseen[i] > 0.5 && ((i % width) + Math.floor(i / width)) % period < 1;
    return hatched ? [level / 2 + 20, level / 2 + 55, level / 2 + 120] : [level, level, level];
  };
}

function paint(canvas, colour) {
  const image = new ImageData(canvas.width, canvas.height);
  const bytes = image.data.fill(255);
  for (let i = 0; 4 * i < bytes.length; i++) [bytes[4 * i], bytes[4 * i + 1], bytes[4 * i + 2]] = colour(i);
  canvas.getContext("2d", { willReadFrequently: true }).putImageData(image, 0, 0);
}

// Draw a slice, with a ring around the chosen defect if the slice goes through it.
function draw(canvas) {
  paint(canvas, colouring(canvas));
  const [axis, ring] = [Number(canvas.dataset.axis), canvas.nextElementSibling];
  ring.hidden = !cutsChosen(axis);
  if (ring.hidden) return;
  const [frame, [up, right]] = [frameOf(axis), IN_PLANE[axis]];
  const percent = (k) => (100 * (indexAt(frame, k, chosen.zyx_mm[k]) + 0.5)) / frame.shape[k];
  const width = `calc(${(100 * chosen.diameter_mm) / extentMm(frame, right)}% + 16px)`;
  Object.assign(ring.style, { left: `${percent(right)}%`, top: `${100 - percent(up)}%`, width });
}

function caption(slider, text) {
  slider.previousElementSibling.value = text;
  slider.setAttribute("aria-valuetext", text);
}

const decimals = Math.max(0, 1 - Math.floor(Math.log10(Math.min(...frameOf(0).step_mm))));
const mmText = (mm) => Number(mm.toFixed(decimals)).toFixed(decimals); // Twice, to lose a -0.
const levelText = (value) => `${Number(value.toFixed(9)).toPrecision(3)} /mm`;

function showSlice(axis) {
  cuts[axis].clear();
  caption(sliders[axis], `${mmText(cutMm[axis])} mm`);
  canvases.filter((canvas) => Number(canvas.dataset.axis) === axis).forEach(draw);
}

// Cut at the nearest slice that the page holds, or `exactly` where a close-up supplies one.
function moveTo(axis, mm, exactly = false) {
  sliders[axis].value = Math.round(indexAt(frameOf(axis), axis, mm));
  cutMm[axis] = exactly ? mm : mmAt(frameOf(axis), axis, sliders[axis].valueAsNumber);
  showSlice(axis);
}

function showWindow() {
  for (const end of [black, white]) caption(end, levelText(data.levels[end.value]));
  canvases.filter((canvas) => !(canvas.dataset.kind in RAMPS)).forEach(draw);
  redrawWithWindow.forEach((redraw) => redraw());
}

function setWindow(low, high) {
  const code = (value) => data.levels.findLastIndex((level) => level <= value + 1e-3 * data.matrix);
  [black.value, white.value] = [code(low), code(high)];
  showWindow();
}

// The (z, y, x) under the pointer, and the number of its pixel.
function pointed({ target: canvas, offsetX, offsetY }) {
  const axis = Number(canvas.dataset.axis);
  const [frame, [up, right], point] = [frameOf(axis), IN_PLANE[axis], [...cutMm]];
  const pixel = (share, count) => clamp(Math.floor(share * count), 0, count - 1);
  const row = pixel(offsetY / canvas.clientHeight, canvas.height);
  const col = pixel(offsetX / canvas.clientWidth, canvas.width);
  point[up] = mmAt(frame, up, canvas.height - 1 - row);
  point[right] = mmAt(frame, right, col);
  return [point, row * canvas.width + col];
}

function readOut(event) {
  const [[point, i], { kind, layer, axis }] = [pointed(event), event.target.dataset];
  const [value, readout] = [cut(layer, axis)[i], byId("readout")];
  let text = kind in RAMPS ? `${kind} ${value.toFixed(2)}` : `about ${levelText(value)}`;
  if (kind === "limit") text = value ? `${(value * answer.limit_mm).toPrecision(2)} mm` : "not searched";
  readout.value = `x, y, z = ${point.reverse().map(mmText).join(", ")} mm\n${text}`;
  readout.hidden = false;
  readout.style.left = `${Math.min(event.clientX + 14, innerWidth - readout.offsetWidth - 20)}px`;
  readout.style.top = `${event.clientY + 16}px`;
}

// Every picture has the same scale, which a ruler of a round length shows.
function layOut(canvas) {
  const axis = Number(canvas.dataset.axis);
  const [frame, [up, right]] = [frameOf(axis), IN_PLANE[axis]];
  const longest = Math.max(...[0, 1, 2].map((k) => extentMm(frameOf((k + 1) % 3), k)));
  [canvas.width, canvas.height] = [frame.shape[right], frame.shape[up]];
  canvas.parentElement.style.width = `${(100 * extentMm(frame, right)) / longest}%`;
  const power = 10 ** Math.floor(Math.log10(longest / 4));
  const length = power * [5, 2, 1].find((n) => n * power <= longest / 4);
  const ruler = Object.assign(document.createElement("span"), { className: "ruler" });
  ruler.textContent = `${Number(length.toPrecision(1))} mm`;
  ruler.style.width = `calc((100% - 12px) * ${length / longest})`;
  canvas.parentElement.after(ruler);
  canvas.onpointermove = readOut;
  canvas.onpointerleave = () => (byId("readout").hidden = true);
  canvas.onclick = (event) => pointed(event)[0].forEach((mm, k) => moveTo(k, mm));
}

async function startViewer() {
  for (const [layer, stacks] of Object.entries(data.layers)) {
    for (const [k, stack] of stacks.entries()) stack.codes = await inflate(`codes-${layer}-${k}`);
  }
  canvases.forEach(layOut);
  for (const bar of document.querySelectorAll("[data-ramp]")) {
    bar.style.background = `linear-gradient(90deg, ${RAMPS[bar.dataset.ramp].map((c) => `rgb(${c})`)})`;
  }
  sliders.forEach((slider, axis) => {
    slider.max = frameOf(axis).shape[axis] - 1;
    slider.oninput = () => moveTo(axis, mmAt(frameOf(axis), axis, slider.valueAsNumber));
  });
  black.oninput = () => {
    white.value = Math.max(white.value, black.valueAsNumber + 1);
    showWindow();
  };
  white.oninput = () => {
    black.value = Math.min(black.value, white.valueAsNumber - 1);
    showWindow();
  };
  byId("hatch")?.addEventListener("input", showWindow);
  byId("preset-part").onclick = () => setWindow(...data.window);
  byId("preset-detail").onclick = () => setWindow(0.65 * data.matrix, 1.35 * data.matrix);
  byId("preset-metal").onclick = () => setWindow(0, data.levels[255]);
  setWindow(...data.window);
  data.focus_mm.forEach((mm, axis) => moveTo(axis, mm));
}
