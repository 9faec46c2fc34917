//! Where the last request went, remembered for as long as nothing else has happened.

use super::Net;
use super::routes::{Freshness, RouteId, To};
use crate::link::{Link, LinkId};
use crate::name::same;
use crate::protocol::Standing;

/// An instance that would certainly be chosen again, if it has room and no rival is more idle.
#[derive(Debug, Default)]
pub(crate) struct Path {
    /// Whatever could make it untrue clears this, which is everything but a streak.
    pub(super) holds: bool,
    /// The same for a server's streak.
    pub(super) calm: bool,
    name: String,
    pub route: RouteId,
    pub link: LinkId,
    pub service: u32,
    window: usize,
    pub max_message: usize,
    /// Whether the service has other instances.
    pub has_rivals: bool,
}

impl Net {
    /// The path to `service` and its link, if a request can go there with no more ado.
    #[inline(always)]
    pub fn beaten_path(&mut self, service: &str) -> Option<(&Path, &mut Link)> {
        if self.control.has_mail() {
            return None;
        }
        if !(self.path.holds && same(self.path.name.as_bytes(), service.as_bytes())) {
            self.find_path(service)?;
        }
        let (path, link) = (&self.path, &mut self.links[self.path.link]);
        let mut opener = link.opener();
        let open =
            if path.has_rivals { opener.is_idle() } else { opener.room(path.window).is_ok() };
        open.then_some((path, link))
    }

    #[inline(always)]
    pub fn last_path(&mut self) -> (&Path, &mut Link) {
        (&self.path, &mut self.links[self.path.link])
    }

    #[inline(always)]
    pub fn forget_path(&mut self) {
        (self.path.holds, self.path.calm) = (false, false);
    }

    /// Whether only streaks have used the endpoint since [`calm_down`](Self::calm_down).
    #[inline(always)]
    pub fn is_calm(&self) -> bool {
        self.path.calm
    }

    pub fn calm_down(&mut self) {
        self.path.calm = true;
    }

    #[inline(never)]
    fn find_path(&mut self, service: &str) -> Option<()> {
        let id = self.routes.find(To::Service(service))?;
        let route = &self.routes[id];
        let hop = route.hops.get(route.favourite)?;
        let settled = route.freshness == Freshness::Fresh && route.standing == Standing::Open;
        if !settled || !route.backlog.is_empty() || hop.peer == self.control.me.id {
            return None;
        }
        self.links.activate(hop.link).opener().aim_at(hop.id);
        let mut name = std::mem::take(&mut self.path.name);
        service.clone_into(&mut name);
        self.path = Path {
            holds: true,
            calm: self.path.calm,
            name,
            route: id,
            link: hop.link,
            service: hop.id,
            window: route.window,
            max_message: route.max_message,
            has_rivals: route.hops.len() > 1,
        };
        // The path is forgotten before any batch is woken, so this holds for as long as it does.
        self.puts_off_waking(self.path.link);
        Some(())
    }
}
