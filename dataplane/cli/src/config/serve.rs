//! The `[serve]` table, and the services that answer a load in the demo and the simulator.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use serde_json::{Value, json};
use tidemark_apps::{
    Exchange, LoadSpec, MixEntry, Payload, Server, ServerTls, Service, ServiceSpec, SpecError,
    Step, Workload,
};

use super::load::read_headers;
use crate::reader::{Reader, Setting};

/// What a server offers.
#[derive(Default)]
pub struct Serve {
    pub services: Vec<ServiceSpec>,
    pub connections: Option<u32>,
    sends_date: bool,
    headers: Vec<(String, String)>,
    payload: Payload,
}

impl Serve {
    /// Reads the keys of `[serve]`. The service `steps` takes its steps from `load`. `tls` is asked for
    /// only if the table `is_used`, and a service needs it.
    pub fn read(
        keys: &mut Reader,
        is_used: bool,
        load: &LoadSpec,
        mut tls: impl FnMut(&mut Reader) -> Option<ServerTls>,
    ) -> Serve {
        let listeners: Vec<Listener> = keys.list("listen");
        let (verify, http2) = (keys.get("verify", false), keys.get("http2", true));
        let service = |Listener { port, service, has_tls }| {
            let mut spec = ServiceSpec::new(port, service);
            (spec.verify, spec.http2) = (verify, http2);
            spec.tls = (has_tls && is_used).then(|| tls(keys)).flatten();
            spec
        };
        let mut services = Vec::from_iter(listeners.into_iter().map(service));
        let steps = load.mix.iter().find_map(|entry| steps_of(&entry.workload));
        // One more than may be served is enough to have the list refused.
        for service in
            services.iter_mut().filter(|it| is_used && it.service == Service::Steps).take(257)
        {
            let advice = "give --config a file whose [[load.step]] tables have send and expect";
            match steps {
                Some(steps) => service.steps = steps.to_vec(),
                None => {
                    keys.refuse("listen", format!("there are no steps of bytes to play; {advice}"))
                }
            }
        }
        if is_used && let Err(error) = ServiceSpec::validate(&services) {
            keys.refuse(
                "listen",
                if error.field == "listen" { error.problem } else { error.to_string() },
            );
        }
        let serve = Serve {
            services,
            connections: keys.get("connections", None),
            sends_date: keys.get("date", false),
            headers: read_headers(keys),
            payload: keys.get("payload", Payload::Pattern),
        };
        if let Err(error) = Server::validate_headers(&serve.headers) {
            keys.refuse("header", error.problem);
        }
        if serve.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("date"))
            && serve.sends_date
        {
            keys.refuse("date", "a header gives Date already; keep one of the two");
        }
        serve
    }

    /// The same, with the services that answer `load` and check what it would have checked. Those whose
    /// workload has TLS get `tls`.
    pub fn answering(self, load: &LoadSpec, tls: Option<&ServerTls>) -> Serve {
        let services = load.mix.iter().enumerate().map(|(index, entry)| {
            let (port, service) = own_service(index, entry);
            let mut spec = ServiceSpec::new(port, service);
            (spec.verify, spec.tls) = (load.verify, entry.tls.as_ref().and(tls).cloned());
            spec.steps = steps_of(&entry.workload).unwrap_or_default().to_vec();
            (port, spec)
        });
        let services = BTreeMap::from_iter(services).into_values().collect();
        Serve { services, payload: load.payload, ..self }
    }

    /// As [`Serve::answering`], behind a device. Each service also listens on the ports of its workload's
    /// `targets`, and HTTPS has HTTP beside it, for a device that ends TLS.
    pub fn answering_through(
        self,
        load: &LoadSpec,
        tls: Option<&ServerTls>,
        targets: impl Fn(&MixEntry) -> BTreeSet<u16>,
    ) -> Serve {
        let mut serve = self.answering(load, tls);
        let customary = BTreeMap::from_iter(serve.services.drain(..).map(|spec| (spec.port, spec)));
        let mut services = customary.clone();
        if customary.contains_key(&443) {
            services.entry(80).or_insert_with(|| ServiceSpec::new(80, Service::Http));
        }
        for (index, entry) in load.mix.iter().enumerate() {
            for port in targets(entry) {
                let mut spec = customary[&own_service(index, entry).0].clone();
                spec.port = port;
                services.insert(port, spec);
            }
        }
        Serve { services: services.into_values().collect(), ..serve }
    }

    /// The port of the first service that answers workload number `index`. With no service yet, it is the
    /// one that [`Serve::answering`] will choose.
    pub fn port_for(&self, index: usize, entry: &MixEntry) -> Option<u16> {
        let (port, service) = own_service(index, entry);
        let fits = |spec: &&ServiceSpec| {
            (spec.service == service || entry.workload == Workload::Idle)
                && spec.tls.is_some() == entry.tls.is_some()
        };
        let given = self.services.iter().find(fits).map(|spec| spec.port);
        given.or(self.services.is_empty().then_some(port))
    }

    /// Its services, as they are given.
    pub fn text(&self) -> String {
        Vec::from_iter(self.services.iter().map(|spec| Listener::of(spec).text())).join(" ")
    }

    /// One worker's server. `epoch` is the wall-clock time of the stack's zero.
    pub fn server(&self, epoch: SystemTime) -> Result<Server, SpecError> {
        let mut server = Server::new(&self.services)?;
        server.set_epoch(self.sends_date.then_some(epoch));
        server.set_headers(&self.headers)?;
        server.set_payload(self.payload);
        Ok(server)
    }
}

fn steps_of(workload: &Workload) -> Option<&[Step<Exchange>]> {
    if let Workload::ByteSteps(steps) = workload { Some(steps) } else { None }
}

/// The service that answers workload number `index` of a mix, and its port: the customary one, if it has any.
fn own_service(index: usize, entry: &MixEntry) -> (u16, Service) {
    let (port, service) = match entry.workload {
        Workload::Send { .. } => (9, Service::Discard),
        Workload::Recv { .. } => (19, Service::Source),
        Workload::Http(_) | Workload::HttpSteps(_) if entry.tls.is_some() => {
            return (443, Service::Http);
        }
        Workload::Http(_) | Workload::HttpSteps(_) => (80, Service::Http),
        Workload::Iperf3(_) => (5201, Service::Iperf3),
        Workload::ByteSteps(_) => (1000 + index as u16, Service::Steps),
        _ => (7, Service::Echo),
    };
    (if entry.tls.is_some() { 10_000 + port } else { port }, service)
}

/// Points each workload at its own service among those of [`Serve::answering`], on `server`.
pub fn aim_at(keys: &mut Reader, load: &mut LoadSpec, server: IpAddr) {
    for (index, entry) in load.mix.iter_mut().enumerate() {
        entry.targets = vec![SocketAddr::new(server, own_service(index, entry).0)];
    }
    if let Err(error) = ServiceSpec::validate(&Serve::default().answering(load, None).services) {
        keys.refuse(error.field, error.problem);
    }
}

/// `PORT=SERVICE`, or `PORT=SERVICE+tls`. `https` is short for `http+tls`.
#[derive(Clone, Copy)]
struct Listener {
    port: u16,
    service: Service,
    has_tls: bool,
}

impl Listener {
    fn of(spec: &ServiceSpec) -> Listener {
        Listener { port: spec.port, service: spec.service, has_tls: spec.tls.is_some() }
    }
}

impl Setting for Listener {
    fn parse(text: &str) -> Result<Listener, String> {
        let form = "expected a TCP port and a service, such as 7=echo or 443=https";
        let (port, name) = text.split_once('=').ok_or(form)?;
        let name = name.trim().to_lowercase();
        let secured = if name == "https" { Some("http") } else { name.strip_suffix("+tls") };
        let service = secured.unwrap_or(&name).parse();
        let service = service
            .map_err(|error: SpecError| error.problem + "; or https, or any with +tls after it")?;
        Ok(Listener {
            port: port.trim().parse().map_err(|_| form)?,
            service,
            has_tls: secured.is_some(),
        })
    }

    fn show(&self) -> Value {
        let Listener { port, service, has_tls } = *self;
        json!(match (service, has_tls) {
            (Service::Http, true) => format!("{port}=https"),
            (_, true) => format!("{port}={service}+tls"),
            (_, false) => format!("{port}={service}"),
        })
    }
}
