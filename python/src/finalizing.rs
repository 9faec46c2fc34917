//! Keeps a daemon thread from crashing the process while the interpreter exits.
//!
//! Before Python 3.14, a daemon thread that wants the GIL then is ended by `pthread_exit`. That
//! unwinds its stack, which aborts the process if Rust code is on it. It can happen wherever Python
//! code runs: in a call, in a special method, or in a `__del__` that a release or an allocation sets
//! off. PyO3 makes most of those calls, so `build.rs` has the linker redirect them to the wrappers
//! here. The thread then hangs in the wrapper, as it does in later versions of Python.

use std::ffi::{c_char, c_double, c_int, c_long};

use pyo3::ffi::{Py_buffer, Py_ssize_t, PyObject};

type Object = *mut PyObject;

struct Hang;

impl Drop for Hang {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

macro_rules! guarded {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[expect(non_snake_case)]
        #[unsafe(export_name = concat!("__wrap_", stringify!($name)))]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                #[link_name = concat!("__real_", stringify!($name))]
                fn real($($argument: $type),*) $(-> $result)?;
            }
            let hang = Hang;
            // SAFETY: the caller meant to call this very function, with these arguments.
            let result = unsafe { real($($argument),*) };
            std::mem::forget(hang);
            result
        }
    )*};
}

guarded! {
    fn _Py_DecRef(object: Object);
    fn PyBuffer_Release(view: *mut Py_buffer);
    fn PyDict_New() -> Object;
    fn PyErr_CheckSignals() -> c_int;
    fn PyErr_NormalizeException(class: *mut Object, value: *mut Object, trace: *mut Object);
    fn PyErr_WarnEx(category: Object, text: *const c_char, level: Py_ssize_t) -> c_int;
    fn PyErr_WriteUnraisable(object: Object);
    fn PyFloat_AsDouble(object: Object) -> c_double;
    fn PyImport_Import(name: Object) -> Object;
    fn PyIter_Next(iterator: Object) -> Object;
    fn PyList_New(len: Py_ssize_t) -> Object;
    fn PyLong_AsLong(object: Object) -> c_long;
    fn PyMapping_Items(object: Object) -> Object;
    fn PyMemoryView_FromObject(object: Object) -> Object;
    fn PyNumber_Index(object: Object) -> Object;
    fn PyOS_FSPath(object: Object) -> Object;
    fn PyObject_Call(function: Object, arguments: Object, keywords: Object) -> Object;
    fn PyObject_CallNoArgs(function: Object) -> Object;
    fn PyObject_ClearWeakRefs(object: Object);
    fn PyObject_GetAttr(object: Object, name: Object) -> Object;
    fn PyObject_GetBuffer(object: Object, view: *mut Py_buffer, flags: c_int) -> c_int;
    fn PyObject_GetItem(object: Object, key: Object) -> Object;
    fn PyObject_GetIter(object: Object) -> Object;
    fn PyObject_IsInstance(object: Object, class: Object) -> c_int;
    fn PyObject_IsTrue(object: Object) -> c_int;
    fn PyObject_Repr(object: Object) -> Object;
    fn PyObject_SetAttr(object: Object, name: Object, value: Object) -> c_int;
    fn PyObject_Size(object: Object) -> Py_ssize_t;
    fn PyObject_Str(object: Object) -> Object;
    fn PyTuple_New(len: Py_ssize_t) -> Object;
}
