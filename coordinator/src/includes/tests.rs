//! Requests go only to servers that these tests start. Other addresses are judged, never contacted.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::address::is_public;
use super::*;

struct Server {
    port: u16,
    connections: Arc<AtomicUsize>,
}

impl Server {
    /// Answers every request with the status line, headers and body in `answer`.
    fn start(answer: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { port: listener.local_addr().unwrap().port(), connections: Arc::default() };
        let connections = server.connections.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                stream.write_all(format!("HTTP/1.0 {answer}").as_bytes()).ok();
            }
        });
        server
    }

    fn serving(body: &str) -> Self {
        Self::start(format!("200 OK\r\n\r\n{body}"))
    }

    fn redirecting(to: &str) -> Self {
        Self::start(format!("302 Found\r\nLocation: {to}\r\n\r\n"))
    }

    fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn url(&self) -> String {
        format!("http://{}/ci.yml", self.host())
    }
}

fn allowing(hosts: &[&str]) -> ExternalIncludes {
    let allow_private_includes = hosts.iter().map(|host| host.to_string()).collect();
    ExternalIncludes::new(&IncludeSettings { allow_private_includes, templates_dir: None })
}

fn failure(includes: &ExternalIncludes, url: &str) -> String {
    includes.remote(url).unwrap_err().to_string()
}

#[test]
fn only_addresses_of_the_public_internet_count_as_public() {
    let private = "0.0.0.0 10.1.2.3 100.64.0.1 100.127.255.255 127.0.0.1 169.254.0.1 172.16.0.1 \
        172.31.255.255 192.168.0.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 \
        ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 2002:7f00:1:: 2001::1 2001:db8::1";
    let public = "11.0.0.1 100.128.0.1 172.15.255.255 172.32.0.1 223.1.1.1 2a00::1 ::ffff:11.0.0.1";
    for (addresses, expected) in [(private, false), (public, true)] {
        for address in addresses.split_whitespace() {
            assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
        }
    }
}

#[test]
fn a_private_address_is_never_connected_to_however_it_is_spelled() {
    let server = Server::serving("secret");
    for host in
        ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "0177.0.0.1", "[::ffff:127.0.0.1]"]
    {
        let error =
            failure(&allowing(&["false"]), &format!("http://{host}:{}/ci.yml", server.port));
        assert!(error.contains("private addresses"), "{host}: {error}");
    }
    assert_eq!(server.connections.load(Ordering::SeqCst), 0);
}

#[test]
fn every_redirect_is_checked() {
    let hidden = Server::serving("secret");
    for target in [hidden.url(), hidden.url().replace("127.0.0.1", "localhost")] {
        let open = Server::redirecting(&target);
        let error = failure(&allowing(&[&open.host()]), &open.url());
        assert!(error.contains("private addresses"), "{error}");
        assert_eq!(open.connections.load(Ordering::SeqCst), 1);
    }
    assert_eq!(hidden.connections.load(Ordering::SeqCst), 0);
}

#[test]
fn the_operator_can_allow_a_host_or_all() {
    let server = Server::serving("job: {}");
    let front = Server::redirecting(&server.url());
    for allowed in ["127.0.0.1", "true"] {
        assert_eq!(allowing(&[allowed]).remote(&front.url()).unwrap(), b"job: {}");
    }
}

#[test]
fn a_fetch_is_bounded_in_redirects_size_and_time() {
    let includes = allowing(&["127.0.0.1"]);
    assert!(failure(&includes, &Server::redirecting("/again.yml").url()).contains("more than 5"));
    assert!(
        failure(&includes, &Server::start("404 Not Found\r\n\r\n".into()).url()).contains("404")
    );
    let huge = Server::serving(&"#".repeat(2 * MAX_FILE_BYTES));
    assert_eq!(includes.remote(&huge.url()).unwrap().len(), MAX_FILE_BYTES + 1);

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let late = ExternalIncludes { deadline: Some(Instant::now()), ..includes };
    assert!(
        failure(&late, &format!("http://{}/ci.yml", silent.local_addr().unwrap())).contains("30 s")
    );
    assert!(late.out_of_time() && !late.begin().out_of_time());
}

#[test]
fn templates_come_from_their_folder_and_nowhere_else() {
    let folder = tempfile::tempdir().unwrap();
    let templates = folder.path().join("templates");
    std::fs::create_dir_all(templates.join("Jobs")).unwrap();
    std::fs::write(templates.join("Jobs/Build.yml"), "inside").unwrap();
    let outside = folder.path().join("outside.yml");
    std::fs::write(&outside, "outside").unwrap();

    let settings = IncludeSettings { templates_dir: Some(templates), ..IncludeSettings::default() };
    let includes = ExternalIncludes::new(&settings);
    assert_eq!(includes.template("Jobs/Build.yml").unwrap(), b"inside");
    for name in ["../outside.yml", outside.to_str().unwrap(), "Jobs"] {
        assert_eq!(includes.template(name), Err(FileError::NotFound));
    }
    assert!(matches!(allowing(&[]).template("Jobs/Build.yml"), Err(FileError::Unavailable(_))));
}
