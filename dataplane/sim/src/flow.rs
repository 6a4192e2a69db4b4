//! The description of one pair of hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tidemark_stack::{Limits, SettingsError, Span, tcp};

use crate::Nic;
use crate::spec::MIN_MTU;

/// Each flow has four addresses of 198.18.0.0/15.
const MAX_FLOWS: usize = 1 << 15;
const MIN_MTU_V6: u16 = 1280;

/// A client and a server, each one worker, at the two ends of the path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flow {
    /// The client's TCP settings.
    pub client: tcp::Config,
    /// The server's TCP settings.
    pub server: tcp::Config,
    /// The limits of each worker.
    pub limits: Limits,
    /// When the two hosts start.
    pub start: Span,
    /// What this flow's round trip has beyond the path's, half of it each way.
    pub extra_delay: Span,
    /// The MTU of both hosts' ports.
    pub mtu: u16,
    /// The NIC of each host.
    pub nic: Nic,
    /// Whether the hosts speak IPv6.
    pub ipv6: bool,
}

impl Default for Flow {
    fn default() -> Flow {
        Flow {
            client: tcp::Config::default(),
            server: tcp::Config::default(),
            limits: Limits::default(),
            start: Span::ZERO,
            extra_delay: Span::ZERO,
            mtu: 1500,
            nic: Nic::default(),
            ipv6: false,
        }
    }
}

/// Why a [`Flow`] cannot be added.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FlowError {
    /// Every address is taken.
    #[error("a simulation holds at most {MAX_FLOWS} flows; give each more connections instead")]
    TooMany,
    /// The hosts' MTU, or the path's, is below the minimum of the flow's address family.
    #[error("an mtu of {mtu} is too small for this flow's address family; use at least {least}")]
    Mtu {
        /// The smallest MTU on the flow's way.
        mtu: u16,
        /// The family's minimum.
        least: u16,
    },
    /// The stack refused a host's settings.
    #[error(transparent)]
    Settings(#[from] SettingsError),
}

impl Flow {
    /// The server's address, if `index` flows are added before this one.
    pub fn server_ip(&self, index: usize) -> IpAddr {
        self.address(index, 2)
    }

    pub(crate) fn client_ip(&self, index: usize) -> IpAddr {
        self.address(index, 1)
    }

    fn address(&self, index: usize, host: u32) -> IpAddr {
        let low = ((index % MAX_FLOWS) as u32) << 2 | host;
        if self.ipv6 {
            Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(low)).into()
        } else {
            Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() | low).into()
        }
    }

    pub(crate) fn validate(&self, index: usize, path_mtu: u16) -> Result<(), FlowError> {
        let (mtu, least) = (self.mtu.min(path_mtu), if self.ipv6 { MIN_MTU_V6 } else { MIN_MTU });
        if mtu < least {
            return Err(FlowError::Mtu { mtu, least });
        }
        if index < MAX_FLOWS { Ok(()) } else { Err(FlowError::TooMany) }
    }
}
