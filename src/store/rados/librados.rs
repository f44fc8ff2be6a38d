//! librados, loaded when it is first needed. Every call to it is here.
//!
//! All the `unsafe` rests on `rados/librados.h` of Ceph 16 and later: the signatures are its own,
//! handles may be shared between threads, and a write operation copies whatever it is given. A
//! cluster's handle is never shut down, since a call on it may hang for ever.
#![expect(unsafe_code, reason = "librados has only a C interface")]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::ops::Range;
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use super::cluster::{Cluster, Completion, Namespace, Step};

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Handle(*mut c_void);
// SAFETY: librados locks what lies behind each of its handles.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

const NONE: Handle = Handle(null_mut());
const EQUAL: u8 = 1;
type Text = *const c_char;

macro_rules! api {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        struct Api {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: libloading::Library,
        }

        fn load() -> Result<Api, libloading::Error> {
            // SAFETY: the library is made for being loaded, and is kept as long as its functions.
            unsafe {
                let library = libloading::Library::new("librados.so.2")?;
                Ok(Api { $($name: *library.get(concat!("rados_", stringify!($name)))?,)* _library: library })
            }
        }
    };
}

api! {
    create(*mut Handle, Text) -> c_int;
    conf_read_file(Handle, Text) -> c_int;
    conf_parse_env(Handle, Text) -> c_int;
    conf_set(Handle, Text, Text) -> c_int;
    connect(Handle) -> c_int;
    shutdown(Handle);
    cluster_fsid(Handle, *mut c_char, usize) -> c_int;
    getaddrs(Handle, *mut *mut c_char) -> c_int;
    blocklist_add(Handle, Text, u32) -> c_int;
    wait_for_latest_osdmap(Handle) -> c_int;
    ioctx_create(Handle, Text, *mut Handle) -> c_int;
    ioctx_set_namespace(Handle, Text);
    ioctx_destroy(Handle);
    read(Handle, Text, *mut u8, usize, u64) -> c_int;
    getxattr(Handle, Text, Text, *mut u8, usize) -> c_int;
    create_write_op() -> Handle;
    write_op_create(Handle, c_int, Text);
    write_op_assert_exists(Handle);
    write_op_write(Handle, *const u8, usize, u64);
    write_op_append(Handle, *const u8, usize);
    write_op_zero(Handle, u64, u64);
    write_op_truncate(Handle, u64);
    write_op_remove(Handle);
    write_op_setxattr(Handle, Text, *const u8, usize);
    write_op_omap_cmp(Handle, Text, u8, *const u8, usize, *mut c_int);
    write_op_omap_set(Handle, *const Text, *const *const u8, *const usize, usize);
    write_op_omap_rm_keys(Handle, *const Text, usize);
    release_write_op(Handle);
    aio_create_completion2(*mut c_void, *const c_void, *mut Handle) -> c_int;
    aio_write_op_operate(Handle, Handle, Handle, Text, *mut c_void, c_int) -> c_int;
    aio_wait_for_complete(Handle) -> c_int;
    aio_is_complete(Handle) -> c_int;
    aio_get_return_value(Handle) -> c_int;
    aio_release(Handle);
    create_read_op() -> Handle;
    read_op_omap_get_vals2(Handle, Text, Text, u64, *mut Handle, *mut u8, *mut c_int);
    read_op_operate(Handle, Handle, Text, c_int) -> c_int;
    release_read_op(Handle);
    omap_get_next(Handle, *mut Text, *mut *const u8, *mut usize) -> c_int;
    omap_get_end(Handle);
}

static API: LazyLock<Result<Api, libloading::Error>> = LazyLock::new(load);

fn checked(code: c_int) -> io::Result<usize> {
    usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code))
}

/// A change with neither flag would wait for as long as the pool is full.
fn flags_for(steps: &[Step<'_>]) -> c_int {
    /// It fails if it makes an object longer. Otherwise it passes, even an OSD's fail-safe.
    const FULL_TRY: c_int = 64;
    /// It passes, but only until an OSD is so full that its fail-safe holds it up.
    const FULL_FORCE: c_int = 128;
    let flags = steps.iter().find_map(|step| match step {
        Step::Grow => Some(FULL_TRY),
        Step::Write(..) => Some(FULL_FORCE),
        _ => None,
    });
    flags.unwrap_or(FULL_TRY | FULL_FORCE)
}

fn c(text: &str) -> io::Result<CString> {
    Ok(CString::new(text)?)
}

pub struct RadosCluster(&'static Api, Handle);

impl RadosCluster {
    /// `options` stand over those of Ceph's own files.
    pub fn connect(
        conf: Option<&str>,
        user: Option<&str>,
        options: &[(&CStr, &CStr)],
    ) -> io::Result<Self> {
        let api = API.as_ref().map_err(|error| {
            io::Error::other(format!(
                "it needs Ceph 16 or later: install the package librados2 ({error})"
            ))
        })?;
        let (conf, user) = (conf.map(c).transpose()?, user.map(c).transpose()?);
        let [conf, user] = [&conf, &user].map(|text| text.as_deref().map_or(null(), CStr::as_ptr));
        let explain = |what| move |error| io::Error::other(format!("{what}: {error}"));
        let mut handle = NONE;
        // SAFETY: the strings outlast the calls, and a handle that fails is not used again.
        unsafe {
            checked((api.create)(&mut handle, user))?;
            let connected = checked((api.conf_read_file)(handle, conf))
                .map_err(explain("cannot read Ceph's configuration"))
                .and_then(|_| checked((api.conf_parse_env)(handle, null())))
                .and_then(|_| {
                    options.iter().for_each(|(key, value)| {
                        _ = (api.conf_set)(handle, key.as_ptr(), value.as_ptr())
                    });
                    checked((api.connect)(handle)).map_err(explain(
                        "cannot connect to Ceph. Check its monitors and the keyring",
                    ))
                });
            connected.inspect_err(|_| (api.shutdown)(handle)).map(|_| Self(api, handle))
        }
    }
}

impl Cluster for RadosCluster {
    fn id(&self) -> io::Result<String> {
        let mut id = [0u8; 64];
        // SAFETY: it writes no more than it is given.
        let length =
            checked(unsafe { (self.0.cluster_fsid)(self.1, id.as_mut_ptr().cast(), id.len()) })?;
        Ok(String::from_utf8_lossy(&id[..length.min(id.len())]).into_owned())
    }

    fn address(&self) -> io::Result<String> {
        let mut text = null_mut();
        // SAFETY: on success it gives a string from `malloc`, which is the caller's.
        unsafe {
            checked((self.0.getaddrs)(self.1, &mut text))?;
            let address = CStr::from_ptr(text).to_string_lossy().into_owned();
            libc::free(text.cast());
            Ok(address)
        }
    }

    fn blocklist(&self, address: &str, seconds: u32) -> io::Result<()> {
        // SAFETY: the string outlasts the call, which only reads it.
        unsafe {
            checked((self.0.blocklist_add)(self.1, c(address)?.as_ptr(), seconds))?;
            checked((self.0.wait_for_latest_osdmap)(self.1)).map(drop)
        }
    }

    fn namespace(&self, pool: &str, name: &str) -> io::Result<Box<dyn Namespace>> {
        let (name, mut handle) = (c(name)?, NONE);
        // SAFETY: the strings outlast the calls, and nobody else has the handle yet.
        unsafe {
            checked((self.0.ioctx_create)(self.1, c(pool)?.as_ptr(), &mut handle))?;
            (self.0.ioctx_set_namespace)(handle, name.as_ptr());
        }
        Ok(Box::new(IoContext(self.0, handle)))
    }
}

struct IoContext(&'static Api, Handle);

impl Namespace for IoContext {
    fn read(&self, object: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        // SAFETY: it writes no more than it is given, and only until it returns.
        checked(unsafe {
            (self.0.read)(self.1, c(object)?.as_ptr(), out.as_mut_ptr(), out.len(), offset)
        })
    }

    fn attribute(&self, object: &str, name: &CStr, out: &mut [u8]) -> io::Result<usize> {
        let (object, length) = (c(object)?, out.len());
        // SAFETY: as for `read`.
        checked(unsafe {
            (self.0.getxattr)(self.1, object.as_ptr(), name.as_ptr(), out.as_mut_ptr(), length)
        })
    }

    fn keys(&self, object: &str, prefix: &str) -> io::Result<Vec<(String, Vec<u8>)>> {
        let (api, object, prefix) = (self.0, c(object)?, c(prefix)?);
        let mut found: Vec<(String, Vec<u8>)> = Vec::new();
        let (mut more, mut code) = (1, 0);
        while more != 0 {
            let after = c(found.last().map_or("", |(key, _)| key))?;
            let (mut entries, mut key, mut value, mut length) = (NONE, null(), null(), 0);
            // SAFETY: what the operation fills in outlasts it, and each entry is copied before the
            // list is released.
            unsafe {
                let read = (api.create_read_op)();
                (api.read_op_omap_get_vals2)(
                    read,
                    after.as_ptr(),
                    prefix.as_ptr(),
                    1024,
                    &mut entries,
                    &mut more,
                    &mut code,
                );
                let done = checked((api.read_op_operate)(read, self.1, object.as_ptr(), 0));
                while done.is_ok()
                    && (api.omap_get_next)(entries, &mut key, &mut value, &mut length) == 0
                    && !key.is_null()
                {
                    let value =
                        if length == 0 { &[] } else { std::slice::from_raw_parts(value, length) };
                    found
                        .push((CStr::from_ptr(key).to_string_lossy().into_owned(), value.to_vec()));
                }
                (api.omap_get_end)(entries);
                (api.release_read_op)(read);
                done.and(checked(code))?;
            }
        }
        Ok(found)
    }

    fn change(&self, object: &str, steps: &[Step<'_>]) -> io::Result<Box<dyn Completion>> {
        let (api, object, mut completion) = (self.0, c(object)?, NONE);
        // SAFETY: each pointer comes with its length, and is not kept beyond its call.
        unsafe {
            checked((api.aio_create_completion2)(null_mut(), null(), &mut completion))?;
            let completion = AioCompletion(api, completion);
            let op = (api.create_write_op)();
            let add = |step: &Step<'_>| {
                match *step {
                    Step::Create => (api.write_op_create)(op, 0, null()),
                    Step::MustExist => (api.write_op_assert_exists)(op),
                    Step::Write(at, data) => {
                        (api.write_op_write)(op, data.as_ptr(), data.len(), at)
                    }
                    Step::Zero(Range { start, end }) => (api.write_op_zero)(op, start, end - start),
                    Step::Empty => (api.write_op_truncate)(op, 0),
                    Step::Grow => (api.write_op_append)(op, &0, 1),
                    Step::Remove => (api.write_op_remove)(op),
                    Step::SetAttribute(name, value) => {
                        (api.write_op_setxattr)(op, name.as_ptr(), value.as_ptr(), value.len())
                    }
                    Step::ExpectKey(key, value) => (api.write_op_omap_cmp)(
                        op,
                        c(key)?.as_ptr(),
                        EQUAL,
                        value.as_ptr(),
                        value.len(),
                        null_mut(),
                    ),
                    Step::SetKey(key, value) => (api.write_op_omap_set)(
                        op,
                        &c(key)?.as_ptr(),
                        &value.as_ptr(),
                        &value.len(),
                        1,
                    ),
                    Step::RemoveKey(key) => (api.write_op_omap_rm_keys)(op, &c(key)?.as_ptr(), 1),
                }
                Ok(())
            };
            let begun = steps.iter().try_for_each(add).and_then(|()| {
                checked((api.aio_write_op_operate)(
                    op,
                    self.1,
                    completion.1,
                    object.as_ptr(),
                    null_mut(),
                    flags_for(steps),
                ))
            });
            (api.release_write_op)(op);
            begun.map(|_| Box::new(completion) as _)
        }
    }
}

impl Drop for IoContext {
    fn drop(&mut self) {
        // SAFETY: nothing uses the handle any more. A change under way holds it by a count.
        unsafe { (self.0.ioctx_destroy)(self.1) }
    }
}

struct AioCompletion(&'static Api, Handle);

impl Completion for AioCompletion {
    fn has_ended(&self) -> bool {
        // SAFETY: the handle is released only by the drop.
        unsafe { (self.0.aio_is_complete)(self.1) != 0 }
    }

    fn wait(&self) -> io::Result<()> {
        // SAFETY: as above.
        unsafe {
            (self.0.aio_wait_for_complete)(self.1);
            checked((self.0.aio_get_return_value)(self.1)).map(drop)
        }
    }
}

impl Drop for AioCompletion {
    fn drop(&mut self) {
        // SAFETY: librados frees it only once the change has ended too.
        unsafe { (self.0.aio_release)(self.1) }
    }
}
