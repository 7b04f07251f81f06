// A model of ASTRA's unmatched cone_vec pair, from its published description. One thread does all.
// box is the low corner (x, y, z) and the voxel's width; rays is [rows][views][cols].

struct Vec {
  double at[3];
  Vec operator+(Vec b) const { return {{at[0] + b.at[0], at[1] + b.at[1], at[2] + b.at[2]}}; }
  Vec operator*(double s) const { return {{at[0] * s, at[1] * s, at[2] * s}}; }
  Vec operator-(Vec b) const { return *this + b * -1; }
  double dot(Vec b) const { return at[0] * b.at[0] + at[1] * b.at[1] + at[2] * b.at[2]; }
  Vec cross(Vec b) const {
    return {{at[1] * b.at[2] - at[2] * b.at[1], at[2] * b.at[0] - at[0] * b.at[2],
             at[0] * b.at[1] - at[1] * b.at[0]}};
  }
};

// A texture reads zero outside, and its weights have eight bits.
static float texture(const float* image, double i, double j, int ni, int nj, long si, long sj) {
  if (!(i > -1 && i < ni && j > -1 && j < nj)) return 0;
  const int fi = int((i + 1) * 256 + 0.5), fj = int((j + 1) * 256 + 0.5);
  const auto read = [&](int a, int b) {
    return a >= 0 && a < ni && b >= 0 && b < nj ? image[a * si + b * sj] : 0.0f;
  };
  const int a = fi / 256 - 1, b = fj / 256 - 1;
  const float u = fi % 256 / 256.0f, v = fj % 256 / 256.0f;
  return (1 - u) * ((1 - v) * read(a, b) + v * read(a, b + 1)) +
         u * ((1 - v) * read(a + 1, b) + v * read(a + 1, b + 1));
}

// Joseph's method, along the axis that suits the view's central ray, with fine x fine rays a pixel.
extern "C" __global__ void forward(const float* volume, int nz, int ny, int nx, const double* box,
                                   float* rays, int rows, int views, int cols,
                                   const double* vectors, int fine) {
  const int count[3] = {nx, ny, nz};
  const long stride[3] = {1, nx, long(nx) * ny};
  for (int view = 0; view < views; ++view) {
    const Vec* v = reinterpret_cast<const Vec*>(vectors) + 4 * view;
    const Vec central = v[1] - v[0];
    const Vec source = (v[0] - Vec{{box[0], box[1], box[2]}}) * (1 / box[3]) - Vec{{.5, .5, .5}};
    int a = 0;
    for (int axis : {1, 2}) a = fabs(central.at[axis]) > fabs(central.at[a]) ? axis : a;
    const int b = (a + 1) % 3, c = (a + 2) % 3;
    for (int row = 0; row < rows * fine; ++row) {
      for (int col = 0; col < cols * fine; ++col) {
        Vec ray = central + v[2] * ((col + 0.5) / fine - cols / 2.0) +
                  v[3] * ((row + 0.5) / fine - rows / 2.0);
        ray = ray * (1 / ray.at[a]);
        const Vec start = source - ray * source.at[a];
        float sum = 0;
        for (int s = 0; s < count[a]; ++s) {
          sum += texture(volume + s * stride[a], start.at[b] + s * ray.at[b],
                         start.at[c] + s * ray.at[c], count[b], count[c], stride[b], stride[c]);
        }
        rays[(long(row / fine) * views + view) * cols + col / fine] +=
            sum * sqrt(ray.dot(ray)) * box[3] / (fine * fine);
      }
    }
  }
}

// One sample for each voxel and view, times voxel volume x magnification^2 / pixel area.
extern "C" __global__ void back(float* volume, int nz, int ny, int nx, const double* box,
                                const float* rays, int rows, int views, int cols,
                                const double* vectors) {
  for (int view = 0; view < views; ++view) {
    const Vec* v = reinterpret_cast<const Vec*>(vectors) + 4 * view;
    const Vec central = v[1] - v[0], normal = v[2].cross(v[3]);
    const Vec across = v[2] * (1 / v[2].dot(v[2])), up = v[3] * (1 / v[3].dot(v[3]));
    const double gain = pow(box[3], 3) / sqrt(normal.dot(normal)), depth = central.dot(normal);
    const Vec corner = Vec{{box[0], box[1], box[2]}} - v[0];
    float* voxel = volume;
    for (int z = 0; z < nz; ++z) {
      for (int y = 0; y < ny; ++y) {
        for (int x = 0; x < nx; ++x) {
          const Vec ray = corner + Vec{{x + 0.5, y + 0.5, z + 0.5}} * box[3];
          const double zoom = depth / ray.dot(normal);
          const Vec hit = ray * zoom - central;
          *voxel++ +=
              gain * zoom * zoom *
              texture(rays + long(view) * cols, hit.dot(up) + (rows - 1) / 2.0,
                      hit.dot(across) + (cols - 1) / 2.0, rows, cols, long(views) * cols, 1);
        }
      }
    }
  }
}
