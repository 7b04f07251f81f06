// The part in 3D: its surface as glass, its metal as a solid, and a disc for each listed defect.
const overview = byId("overview");
const VERDICT_COLOURS = { confirmed: "#ff4d4d", doubtful: "#ffc233" };
const MOST_POINTS = 120000;
const turn = { azimuth: 0.6, elevation: 0.45 };
let scene;

// The samples just inside the surface at `level`, as rows of (z, y, x) in mm and a unit normal.
function surfacePoints(stack, level) {
  const { codes, shape: [depth, rows, cols] } = stack;
  const [strides, points] = [[rows * cols, cols, 1], []];
  const share = answer.levels.map((value) => clamp(value / level, 0, 2));
  for (let z = 0, i = 0; z < depth; z++) {
    for (let y = 0; y < rows; y++) {
      for (let x = 0; x < cols; x++, i++) {
        if (share[codes[i]] < 1) continue;
        const at = [z, y, x];
        const before = at.map((n, k) => (n > 0 ? share[codes[i - strides[k]]] : 0));
        const after = at.map((n, k) => (n < stack.shape[k] - 1 ? share[codes[i + strides[k]]] : 0));
        if (Math.min(...before, ...after) >= 1) continue;
        const normal = before.map((value, k) => value - after[k]);
        const length = Math.hypot(...normal) || 1;
        points.push([...at.map((n, k) => mmAt(stack, k, n)), ...normal.map((n) => n / length)]);
      }
    }
  }
  const kept = Math.min(1, MOST_POINTS / points.length);
  return points.filter((_, k) => (k * 0.618034) % 1 < kept);
}

// The screen's right, up and towards the eye, each as (z, y, x).
function viewAxes() {
  const [ca, sa] = [Math.cos(turn.azimuth), Math.sin(turn.azimuth)];
  const [ce, se] = [Math.cos(turn.elevation), Math.sin(turn.elevation)];
  return [[0, sa, ca], [ce, se * ca, -se * sa], [se, -ce * ca, ce * sa]];
}

// A point's pixel, and its nearness in pixels.
function projected([z, y, x], axes) {
  const { middle, scale } = scene;
  const along = (a) => scale * (a[0] * (z - middle[0]) + a[1] * (y - middle[1]) + a[2] * (x - middle[2]));
  return [overview.width / 2 + along(axes[0]), overview.height / 2 - along(axes[1]), along(axes[2])];
}

// Call `visit(pixel, weight, nearness, facing)` for the pixels that each point covers.
function splat(points, axes, visit) {
  const [reach, eye] = [Math.max(1, 1.1 * scene.scale * scene.step), axes[2]];
  for (const point of points) {
    const [u, v, near] = projected(point, axes);
    const facing = Math.abs(point[3] * eye[0] + point[4] * eye[1] + point[5] * eye[2]);
    for (let row = Math.max(Math.ceil(v - reach), 0); row <= v + reach && row < overview.height; row++) {
      for (let col = Math.max(Math.ceil(u - reach), 0); col <= u + reach && col < overview.width; col++) {
        const weight = (1 - Math.abs(row - v) / reach) * (1 - Math.abs(col - u) / reach);
        visit(row * overview.width + col, weight, near, facing);
      }
    }
  }
}

function drawOverview() {
  const [axes, count] = [viewAxes(), overview.width * overview.height];
  const [glass, shade, front] = [0, 0, -Infinity].map((start) => new Float32Array(count).fill(start));
  splat(scene.part, axes, (i, weight, _, facing) => (glass[i] += weight * (0.1 - 0.06 * facing)));
  splat(scene.metal, axes, (i, weight, near, facing) => {
    if (weight > 0.1 && near > front[i]) [front[i], shade[i]] = [near, 70 + 130 * facing];
  });
  paint(overview, (i) => {
    const cover = 1 - Math.exp(-glass[i]);
    return [150, 195, 240].map((tint) => shade[i] * (1 - cover / 2) + tint * cover * (shade[i] ? 0.5 : 1));
  });
  const context = overview.getContext("2d");
  for (const place of answer.places.slice(0, answer.listed)) {
    const [u, v] = projected(place.zyx_mm, axes);
    context.beginPath();
    context.arc(u, v, Math.max((scene.scale * place.diameter_mm) / 2, 2), 0, 2 * Math.PI);
    context.fillStyle = `${VERDICT_COLOURS[place.verdict]}b0`;
    context.fill();
    [context.strokeStyle, context.lineWidth] = place === chosen ? ["#fff", 3] : ["#0008", 1];
    context.stroke();
  }
  [context.strokeStyle, context.fillStyle, context.lineWidth] = ["#d5dae1", "#d5dae1", 1];
  [...NAMES].forEach((name, k) => {
    const at = (length) => [40 + length * axes[0][k], overview.height - 40 - length * axes[1][k]];
    context.stroke(new Path2D(`M${at(0)}L${at(22)}`));
    context.fillText(name, at(30)[0] - 3, at(30)[1] + 3);
  });
}

function pickDefect({ offsetX, offsetY }) {
  const [axes, zoom] = [viewAxes(), overview.width / overview.clientWidth];
  const misses = answer.places.slice(0, answer.listed).map((place) => {
    const [u, v] = projected(place.zyx_mm, axes);
    const miss = Math.hypot(u - zoom * offsetX, v - zoom * offsetY);
    return miss < 6 + (scene.scale * place.diameter_mm) / 2 ? miss : Infinity;
  });
  if (Math.min(...misses) < Infinity) choose(misses.indexOf(Math.min(...misses)));
}

function startOverview() {
  const [stack] = data.layers.overview;
  const [part, metal] = [0.4, 2.5].map((times) => surfacePoints(stack, times * data.matrix));
  const ends = (k) => part.reduce(([a, b], p) => [Math.min(a, p[k]), Math.max(b, p[k])], [1e30, -1e30]);
  const middle = [0, 1, 2].map((k) => (ends(k)[0] + ends(k)[1]) / 2);
  const step = stack.step_mm[0];
  const radius = part.reduce((most, p) => Math.max(most, Math.hypot(...middle.map((m, k) => p[k] - m))), 8 * step);
  scene = { part, metal, middle, step, scale: (0.49 * overview.height) / radius };
  let [dragged, waiting] = [0, false];
  overview.onpointerdown = (event) => {
    dragged = 0;
    overview.setPointerCapture(event.pointerId);
  };
  overview.onpointermove = ({ buttons, movementX, movementY }) => {
    if (!buttons) return;
    dragged += Math.hypot(movementX, movementY);
    turn.azimuth -= movementX / 100;
    turn.elevation = clamp(turn.elevation + movementY / 100, -Math.PI / 2, Math.PI / 2);
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      drawOverview();
    });
  };
  overview.onclick = (event) => dragged < 4 && pickDefect(event);
  drawOverview();
}
