//! The values and layouts that the headers also state, and the functions of the C part.

use std::ffi::{c_char, c_int, c_long, c_void};
use std::ptr::NonNull;

use ringbus::ClientId;

pub const TPNOBLOCK: c_long = 0x1;
pub const TPSIGRSTRT: c_long = 0x2;
pub const TPNOREPLY: c_long = 0x4;
pub const TPNOTRAN: c_long = 0x8;
pub const TPTRAN: c_long = 0x10;
pub const TPNOTIME: c_long = 0x20;
pub const TPGETANY: c_long = 0x80;
pub const TPNOCHANGE: c_long = 0x100;
pub const TPBLOCK: c_long = 0x200;
pub const TPCONV: c_long = 0x400;
pub const TPFLOWCONTROL: c_long = 0x400;
pub const TPSENDONLY: c_long = 0x800;
pub const TPRECVONLY: c_long = 0x1000;
pub const TPUDP: c_long = 0x2000;
/// The flags that say how to wait.
pub const WAITING: c_long = TPNOBLOCK | TPSIGRSTRT | TPNOTIME | TPBLOCK;

pub const TPSUCCESS: c_int = 2;
pub const TPEXIT: c_int = 0x0800_0000;

pub const TPEV_DISCONIMM: c_long = 0x1;
pub const TPEV_SVCERR: c_long = 0x2;
pub const TPEV_SVCFAIL: c_long = 0x4;
pub const TPEV_SVCSUCC: c_long = 0x8;
pub const TPEV_SENDONLY: c_long = 0x20;

pub const TPEABORT: c_int = 1;
pub const TPEBADDESC: c_int = 2;
pub const TPEBLOCK: c_int = 3;
pub const TPEINVAL: c_int = 4;
pub const TPELIMIT: c_int = 5;
pub const TPENOENT: c_int = 6;
pub const TPEOS: c_int = 7;
pub const TPEPERM: c_int = 8;
pub const TPEPROTO: c_int = 9;
pub const TPESVCERR: c_int = 10;
pub const TPESVCFAIL: c_int = 11;
pub const TPESYSTEM: c_int = 12;
pub const TPETIME: c_int = 13;
pub const TPETRAN: c_int = 14;
pub const TPGOTSIG: c_int = 15;
pub const TPERMERR: c_int = 16;
pub const TPEITYPE: c_int = 17;
pub const TPEOTYPE: c_int = 18;
pub const TPEHAZARD: c_int = 20;
pub const TPEHEURISTIC: c_int = 21;
pub const TPEEVENT: c_int = 22;
pub const TPEMATCH: c_int = 23;
pub const TPEQFULL: c_int = 26;
pub const TPEDIAGNOSTIC: c_int = 40;

/// The sizes of fields, each with its NUL.
pub const SERVICE_NAME: usize = 128;
pub const QUEUE_NAME: usize = 16;
pub const EVENT_NAME: usize = 16;
/// Tuxedo's event names, and the expressions for them.
pub const EXPRESSION: usize = 256;
pub const IDENT: usize = 32;

/// `CLIENTID`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct ClientBits {
    pub id: [u32; 4],
    /// Of longs, as the whole is in C, which decides where it lies in a `TPSVCINFO`.
    pub spare: [c_long; 16 / size_of::<c_long>()],
}

impl From<ClientId> for ClientBits {
    #[inline(always)]
    fn from(client: ClientId) -> Self {
        let id = std::array::from_fn(|index| (client.to_bits() >> (32 * index)) as u32);
        Self { id, spare: Default::default() }
    }
}

/// `TPSVCINFO`.
#[repr(C)]
pub struct ServiceInfo {
    pub name: [u8; SERVICE_NAME],
    pub data: *mut c_char,
    pub len: c_long,
    pub flags: c_long,
    pub cd: c_int,
    pub cltid: ClientBits,
    pub appkey: c_long,
}

/// `TPINIT`.
#[repr(C)]
pub struct Init {
    pub usrname: [u8; IDENT],
    pub cltname: [u8; IDENT],
    pub passwd: [u8; IDENT],
    pub grpname: [u8; IDENT],
    pub flags: c_long,
    pub datalen: c_long,
    pub data: c_long,
}

/// `TPSTART_T`.
#[repr(C)]
pub struct Start {
    pub usrname: [u8; IDENT],
    pub cltname: [u8; IDENT],
    pub dompwd: [u8; IDENT],
    pub usrpwd: [u8; IDENT],
    pub flags: c_int,
}

/// Tmax's `TPEVCTL`.
#[repr(C)]
pub struct EventControl {
    pub ctl_flags: c_long,
    pub post_flags: c_long,
    pub svc: [u8; SERVICE_NAME],
    pub qname: [u8; QUEUE_NAME],
}

/// `UCSMSGINFO`.
#[repr(C)]
pub struct ReplyInfo {
    pub urcode: c_long,
    pub errcode: c_int,
    pub msgtype: c_int,
    pub cd: c_int,
    pub len: c_int,
    pub data: *mut c_char,
}

/// A `jmp_buf *`.
pub type Landing = Option<NonNull<c_void>>;
pub type Service = unsafe extern "C" fn(*mut ServiceInfo);
pub type NoticeHandler = unsafe extern "C" fn(*mut c_char, c_long, c_long);
/// It may return an int, which nobody reads.
pub type ReplyHandler = unsafe extern "C" fn(*mut ReplyInfo);

unsafe extern "C" {
    /// Calls `service`, and returns when it does or when it jumps back with `tpreturn`.
    pub fn rb_run_service(service: Service, info: *mut ServiceInfo, landing: *mut Landing);
    pub fn userlog(format: *const c_char, ...) -> c_int;
    pub static stdout: *mut libc::FILE;
    pub static stderr: *mut libc::FILE;
}
