/* The Python face of the compiled loops. Only compiled.py calls it, and has checked every array's type and size. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "loops.h"

#ifdef HAVE_X86_BUILDS
#include <xmmintrin.h>

/* The tails of localised orbitals underflow in single precision, and x86 is slow on subnormal numbers. */
enum { FLUSH_SUBNORMALS = 0x8040 };
#define WITHOUT_GIL(call)                        \
    Py_BEGIN_ALLOW_THREADS                       \
    const unsigned mode = _mm_getcsr();          \
    _mm_setcsr(mode | FLUSH_SUBNORMALS);         \
    call;                                        \
    _mm_setcsr(mode);                            \
    Py_END_ALLOW_THREADS
#else
#define WITHOUT_GIL(call) Py_BEGIN_ALLOW_THREADS call; Py_END_ALLOW_THREADS
#endif

/* The builds that this processor can run, fastest first. */
static struct {
    const char *name;
    const struct build *build;
} usable[6];
static int usable_count;

static void offer(const char *name, const struct build *in_double, const struct build *in_float) {
    usable[usable_count].name = name, usable[usable_count++].build = in_double;
    usable[usable_count].name = name, usable[usable_count++].build = in_float;
}

/* The arrays that one call holds on to. */
struct held {
    Py_buffer view[24];
    int count, failed;
};

static Py_buffer *hold(struct held *held, PyObject *array, int flags) {
    if (array == Py_None || held->failed) return NULL;
    held->failed = PyObject_GetBuffer(array, held->view + held->count, flags) < 0;
    return held->failed ? NULL : held->view + held->count++;
}

static void *flat(struct held *held, PyObject *array, int flags) {
    Py_buffer *view = hold(held, array, flags);
    return view ? view->buf : NULL;
}

static struct bands rows(struct held *held, PyObject *array, int flags) {
    Py_buffer *view = hold(held, array, flags | PyBUF_STRIDES);
    return view ? (struct bands){view->buf, view->shape[0], view->strides[0]} : (struct bands){NULL, 0, 0};
}

static void release(struct held *held) {
    while (held->count) PyBuffer_Release(held->view + --held->count);
}

/* Reads the tables of layout.py, which come as (build, grid, twiddles, support). */
static const struct build *read_plan(struct held *held, PyObject *tables, PyObject *work, struct plan *plan) {
    int index;
    const char *grid_table, *twiddles, *support_table;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(tables, "iy#y#y#", &index, &grid_table, &length, &twiddles, &length,
                          &support_table, &length)) {
        held->failed = 1;
        return NULL;
    }
    const struct build *build = usable[index].build;
    const struct grid *grid = plan->grid = (const struct grid *)grid_table;
    const int32_t *support = (const int32_t *)support_table;
    plan->x_point = grid->tables;
    plan->y_point = plan->x_point + grid->x.n;
    plan->z_position = plan->y_point + grid->y.n;
    plan->identity = plan->z_position + grid->z_blocks * build->lanes;
    plan->ahead->asked = plan->ahead->listed = plan->ahead->share = 0;
    plan->twiddles = twiddles;
    plan->planes = support[0], plan->batches = support[1];
    plan->plane_at = support + 2;
    plan->row_at = plan->plane_at + grid->x.n;
    plan->line_at = plan->row_at + plan->planes * grid->y.n;
    plan->work = flat(held, work, PyBUF_WRITABLE);
    return build;
}

static PyObject *waves(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *tables, *work, *plus, *minus, *in, *out, *factors;
    struct wave_job job;
    if (!PyArg_ParseTuple(args, "OOipnOOOOO", &tables, &work, &job.task, &job.real, &job.waves, &plus, &minus, &in,
                          &out, &factors))
        return NULL;
    struct held held = {.count = 0};
    struct ahead ahead;
    struct plan plan = {.ahead = &ahead};
    const struct build *build = read_plan(&held, tables, work, &plan);
    job.plus = flat(&held, plus, 0), job.minus = flat(&held, minus, 0), job.factors = flat(&held, factors, 0);
    job.in = rows(&held, in, 0), job.out = rows(&held, out, PyBUF_WRITABLE);
    if (!held.failed) {
        WITHOUT_GIL(build->waves(&plan, &job))
    }
    release(&held);
    return held.failed ? NULL : Py_NewRef(Py_None);
}

static const struct spheres *read_spheres(struct held *held, PyObject *fields, struct spheres *spheres) {
    PyObject *elements, *starts, *places, *shapes, *phases, *work, *t, *z, *p, *s, *sums;
    if (fields == Py_None || held->failed) return NULL;
    held->failed = !PyArg_ParseTuple(fields, "OnOOOOOOOOOOd", &elements, &spheres->points, &starts, &places, &shapes,
                                     &phases, &work, &t, &z, &p, &s, &sums, &spheres->sign);
    if (held->failed) return NULL;
    spheres->elements = flat(held, elements, 0);
    spheres->starts = flat(held, starts, 0), spheres->places = flat(held, places, 0);
    spheres->shapes = flat(held, shapes, 0), spheres->phases = flat(held, phases, 0);
    spheres->work = flat(held, work, PyBUF_WRITABLE), spheres->sums = flat(held, sums, PyBUF_WRITABLE);
    spheres->coupled = rows(held, t, 0), spheres->coupled_slopes = rows(held, z, PyBUF_WRITABLE);
    spheres->projections = rows(held, p, 0), spheres->slopes = rows(held, s, PyBUF_WRITABLE);
    return spheres;
}

static PyObject *pairs(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *tables, *work, *a, *wa, *fa, *b, *wb, *fb, *kernel, *spectrum, *wanted = Py_None;
    PyObject *sphere_fields = Py_None;
    struct pair_job job;
    struct spheres spheres;
    if (!PyArg_ParseTuple(args, "OO(pn)p(ii)OOOOOOOO|OO", &tables, &work, &job.real, &job.second, &job.within,
                          &job.tile_a, &job.tile_b, &a, &wa, &fa, &b, &wb, &fb, &kernel, &spectrum, &wanted,
                          &sphere_fields))
        return NULL;
    if (job.tile_a < 1 || job.tile_b < 1 || job.tile_a * job.tile_b > MAX_QUEUE)
        return PyErr_Format(PyExc_ValueError, "a tile holds 1 to %d pairs", MAX_QUEUE);
    struct held held = {.count = 0};
    struct ahead ahead;
    struct plan plan = {.ahead = &ahead};
    const struct build *build = read_plan(&held, tables, work, &plan);
    job.a = rows(&held, a, 0), job.wa = rows(&held, wa, PyBUF_WRITABLE), job.fa = flat(&held, fa, 0);
    job.b = rows(&held, b, 0), job.wb = rows(&held, wb, PyBUF_WRITABLE), job.fb = flat(&held, fb, 0);
    job.wanted = flat(&held, wanted, 0);
    job.kernel = flat(&held, kernel, 0), job.spectrum = flat(&held, spectrum, PyBUF_WRITABLE);
    job.spheres = read_spheres(&held, sphere_fields, &spheres);
    ptrdiff_t solved = 0;
    if (!held.failed) {
        WITHOUT_GIL(solved = build->pairs(&plan, &job))
    }
    release(&held);
    return held.failed ? NULL : PyLong_FromSsize_t(solved);
}

static PyObject *builds(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    PyObject *list = PyList_New(usable_count);
    for (int i = 0; list && i < usable_count; i++) {
        const struct build *build = usable[i].build;
        PyObject *item = Py_BuildValue("sOiKK", usable[i].name, i % 2 ? Py_True : Py_False, build->lanes,
                                       (unsigned long long)build->radices, (unsigned long long)build->twiddled_radices);
        if (item) PyList_SET_ITEM(list, i, item);
        else Py_CLEAR(list);
    }
    return list;
}

static PyMethodDef methods[] = {
    {"builds", builds, METH_NOARGS, "(name, single, lanes, radices, twiddled radices) of each usable build."},
    {"waves", waves, METH_VARARGS, "Runs a wave_job."},
    {"pairs", pairs, METH_VARARGS, "Runs a pair_job, and returns the number of pairs."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__loops(void) {
    usable_count = 0;
#ifdef HAVE_X86_BUILDS
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        offer("avx512", &avx512_double, &avx512_float);
    if (avx2) offer("avx2", &avx2_double, &avx2_float);
#endif
    offer("portable", &portable_double, &portable_float);
    return PyModule_Create(&definition);
}
