//! The process's field tables, the parts of an id, and the names of errors.

use std::collections::BTreeSet;
use std::ffi::{CString, c_char, c_int, c_long};
use std::ptr::null;
use std::sync::{Arc, Mutex, PoisonError};

use ringbus_fielded::table::Names;
use ringbus_fielded::{Dialect, Error, Id};

use super::api::*;
use super::errors::{self, *};
use crate::args::Text;
use crate::error::log;

/// The names that could be read, and why the others could not.
pub struct Tables {
    pub names: Names,
    error: Option<Error>,
}

/// What the process's threads share.
struct Shared {
    /// In the order of `Dialect`.
    loaded: [Option<Arc<Tables>>; 3],
    /// The error of a table that was logged last.
    logged: String,
    /// The strings that programs have been given.
    texts: BTreeSet<CString>,
}

/// Forks wait meanwhile, so that no child inherits a held lock.
fn with_shared<T>(act: impl FnOnce(&mut Shared) -> T) -> T {
    static SHARED: Mutex<Shared> = Mutex::new(Shared {
        loaded: [const { None }; 3],
        logged: String::new(),
        texts: BTreeSet::new(),
    });
    let _no_fork = ringbus_ipc::fork::hold_off();
    act(&mut SHARED.lock().unwrap_or_else(PoisonError::into_inner))
}

/// The tables, which are read on first use.
fn loaded(dialect: Dialect) -> Arc<Tables> {
    with_shared(|shared| shared.loaded[dialect as usize].clone()).unwrap_or_else(|| {
        let (names, error) = Names::from_environment(dialect);
        let tables = Arc::new(Tables { names, error });
        with_shared(|shared| shared.loaded[dialect as usize].get_or_insert(tables).clone())
    })
}

fn unload(dialect: Dialect) {
    with_shared(|shared| shared.loaded[dialect as usize] = None);
}

/// As [`loaded`], but tables that were incomplete are read again, since the program may have set its
/// environment meanwhile.
pub fn complete(dialect: Dialect) -> Arc<Tables> {
    if loaded(dialect).error.is_some() {
        unload(dialect);
    }
    loaded(dialect)
}

impl Tables {
    /// The error for something that was not found: that of a table, if one could not be read.
    pub fn or_error(&self, missing: Code) -> Code {
        let Some(error) = &self.error else { return missing };
        let text = error.to_string();
        if with_shared(|shared| std::mem::replace(&mut shared.logged, text.clone())) != text {
            log(text);
        }
        error.into()
    }
}

fn look_up<T>(dialect: Dialect, missing: Code, find: impl Fn(&Names) -> Option<T>) -> Result<T> {
    find(&loaded(dialect).names).map(Ok).unwrap_or_else(|| {
        let tables = complete(dialect);
        find(&tables.names).ok_or_else(|| tables.or_error(missing))
    })
}

/// The text as a C string that lasts as long as the process, even if the tables are unloaded.
fn intern(text: &str) -> *const c_char {
    let text = CString::new(text).unwrap_or_default();
    with_shared(|Shared { texts, .. }| {
        texts.insert(text.clone());
        texts.get(&text).map_or(null(), |text| text.as_ptr())
    })
}

export! {
    fn Fldid32 | Fldid | fbget_fldkey: (name: Text<'_>) -> Key<A> {
        entry(DIALECT, Key::none(), || {
            let name = String::from_utf8_lossy(name.prefix(usize::MAX).ok_or(FEINVAL)?);
            look_up(DIALECT, FBADNAME, |names| names.id(&name)).map(Key::of)
        })
    }

    fn Fname32 | Fname | fbget_fldname: (key: Key<A>) -> *const c_char {
        aside(DIALECT, null(), || {
            let id = key.id()?;
            look_up(DIALECT, FBADFLD, |names| names.name(id).map(intern))
        })
    }

    fn Fldno32 | Fldno | fbget_fldno: (key: Key<A>) -> c_long {
        aside(DIALECT, 0, || Ok(key.id()?.number().into()))
    }

    fn Fldtype32 | Fldtype | fbget_fldtype: (key: Key<A>) -> c_int {
        aside(DIALECT, -1, || Ok(key.id()?.type_code() as c_int))
    }

    fn Ftype32 | Ftype | fbget_strfldtype: (key: Key<A>) -> *const c_char {
        aside(DIALECT, null(), || Ok(intern(key.id().map_err(|_| FTYPERR)?.kind().name())))
    }

    fn Fmkfldid32 | Fmkfldid | fbmake_fldkey: (code: c_int, number: Len<A>) -> Key<A> {
        entry(DIALECT, Key::none(), || {
            let number = number.get().map_err(|_| FBADFLD)? as u32;
            Id::new(DIALECT, type_of(DIALECT, code)?, number).map(Key::of).ok_or(FBADFLD)
        })
    }

    fn Fidnm_unload32 | Fidnm_unload | fbkeynm_unload: () -> () {
        unload(DIALECT);
    }

    fn Fnmid_unload32 | Fnmid_unload | fbnmkey_unload: () -> () {
        unload(DIALECT);
    }

    fn Fstrerror32 | Fstrerror | fbstrerror: (error: c_int) -> *const c_char {
        errors::describe(DIALECT, error)
    }

    fn F_error32 | F_error: (prefix: Text<'_>) -> () {
        errors::report(DIALECT, prefix);
    }

    fn ringbus_ferror32_location | ringbus_ferror_location | ringbus_fberror_location: () -> *mut c_int {
        errors::location(DIALECT)
    }
}
